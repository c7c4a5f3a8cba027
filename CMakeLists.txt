# For projects that take ebbmalloc in with FetchContent or add_subdirectory. They get the targets
# that find_package gives. The commands, the tests and a full installation are meson's.
cmake_minimum_required(VERSION 3.14...3.31)

file(STRINGS include/ebbmalloc.h version REGEX "^#define EBB_VERSION_(MAJOR|MINOR|PATCH) ")
string(REGEX MATCHALL "[0-9]+" version "${version}")
list(JOIN version . version)
project(ebbmalloc VERSION ${version} LANGUAGES C)

option(EBBMALLOC_OVERRIDE "Replace malloc and its family; OFF gives the ebb_ calls alone" ON)

if(NOT CMAKE_SYSTEM_NAME STREQUAL "Linux" OR NOT CMAKE_SIZEOF_VOID_P EQUAL 8)
  message(FATAL_ERROR "ebbmalloc runs on 64-bit Linux only")
endif()

include(CheckCCompilerFlag)
include(CheckCSourceCompiles)
include(GNUInstallDirs)

find_package(Threads REQUIRED)
find_path(EBBMALLOC_URCU_HEADERS urcu/wfstack.h)
find_library(EBBMALLOC_URCU_COMMON urcu-common)
find_library(EBBMALLOC_URCU_BP urcu-bp)
if(NOT EBBMALLOC_URCU_HEADERS OR NOT EBBMALLOC_URCU_COMMON OR NOT EBBMALLOC_URCU_BP)
  message(FATAL_ERROR "ebbmalloc needs liburcu's development package: liburcu-dev on Debian")
endif()

# A sanitizer's runtime must keep malloc for itself.
get_directory_property(inherited_options COMPILE_OPTIONS)
string(TOUPPER "${CMAKE_BUILD_TYPE}" build_type)
set(override ${EBBMALLOC_OVERRIDE})
if("${CMAKE_C_FLAGS} ${CMAKE_C_FLAGS_${build_type}} ${CMAKE_CXX_FLAGS} ${inherited_options}"
   MATCHES "-fsanitize=[a-z,-]*(address|thread)")
  set(override OFF)
endif()

set(lib "${PROJECT_SOURCE_DIR}/lib")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS
  include/ebbmalloc.h lib/flags.txt lib/sources.txt)

# Whatever the parent has chosen for its own code.
set(CMAKE_C_STANDARD 11)
set(CMAKE_C_EXTENSIONS OFF)

# The heap is optimised even in the parent's debug build. lib/meson.build explains the flags that
# are added here, and those for the linker below.
file(STRINGS lib/flags.txt flags REGEX "^-")
list(APPEND flags -O2 -ftree-vectorize -fvisibility=hidden)
check_c_compiler_flag(-mbranches-within-32B-boundaries EBBMALLOC_COMPILER_PADS_JUMPS)
check_c_compiler_flag(-Wa,-mbranches-within-32B-boundaries EBBMALLOC_ASSEMBLER_PADS_JUMPS)
if(EBBMALLOC_COMPILER_PADS_JUMPS)
  list(APPEND flags -mbranches-within-32B-boundaries)
elseif(EBBMALLOC_ASSEMBLER_PADS_JUMPS)
  list(APPEND flags -Wa,-mbranches-within-32B-boundaries)
endif()

# Compiles a group of lib/sources.txt once, for all the libraries that hold it.
foreach(group base heap libc shared zone)
  file(STRINGS lib/sources.txt files REGEX "^[^#].* ${group}( |$)")
  list(TRANSFORM files REPLACE " .*" "")
  list(TRANSFORM files PREPEND "${lib}/")
  add_library(ebbmalloc-${group}-objects OBJECT EXCLUDE_FROM_ALL ${files})
  target_compile_options(ebbmalloc-${group}-objects PRIVATE ${flags})
  target_include_directories(ebbmalloc-${group}-objects BEFORE PRIVATE
    include lib "${EBBMALLOC_URCU_HEADERS}")
  set_target_properties(ebbmalloc-${group}-objects PROPERTIES
    POSITION_INDEPENDENT_CODE ON INTERPROCEDURAL_OPTIMIZATION OFF UNITY_BUILD OFF)
  set(${group} $<TARGET_OBJECTS:ebbmalloc-${group}-objects>)
endforeach()

set(anchor "")
if(override)
  add_library(ebbmalloc-anchor STATIC EXCLUDE_FROM_ALL packaging/anchor.c)
  set_target_properties(ebbmalloc-anchor PROPERTIES
    POSITION_INDEPENDENT_CODE ON INTERPROCEDURAL_OPTIMIZATION OFF C_VISIBILITY_PRESET hidden)
  set(anchor -Wl,-u,ebb_link_anchor ebbmalloc-anchor)
else()
  set(libc "")
  set(shared "")
endif()

# Defines NAME::NAME and NAME::static. Each is built, and installed, only if the parent links it.
function(ebbmalloc_add_libraries name)
  cmake_parse_arguments(PARSE_ARGV 1 given "" "" "OBJECTS;SHARED_OBJECTS;FIRST;NEEDS")
  add_library(${name}-shared SHARED EXCLUDE_FROM_ALL ${given_OBJECTS} ${given_SHARED_OBJECTS})
  add_library(${name}-static STATIC EXCLUDE_FROM_ALL ${given_OBJECTS})
  set_target_properties(${name}-shared ${name}-static PROPERTIES
    OUTPUT_NAME ${name} LINKER_LANGUAGE C INTERPROCEDURAL_OPTIMIZATION OFF)
  set_target_properties(${name}-shared PROPERTIES
    VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR})
  target_link_options(${name}-shared PRIVATE -Wl,-z,nodelete)
  set(shared_needs ${given_NEEDS})
  list(TRANSFORM given_NEEDS REPLACE "\\.so$" ".a" OUTPUT_VARIABLE static_needs)
  foreach(kind shared static)
    target_link_libraries(${name}-${kind} PRIVATE ${${kind}_needs} Threads::Threads)
    add_library(${name}-use-${kind} INTERFACE)
    target_include_directories(${name}-use-${kind} SYSTEM INTERFACE "${PROJECT_SOURCE_DIR}/include")
    target_link_libraries(${name}-use-${kind} INTERFACE ${given_FIRST} ${name}-${kind})
  endforeach()
  add_library(${name}::${name} ALIAS ${name}-use-shared)
  add_library(${name}::static ALIAS ${name}-use-static)
  install(TARGETS ${name}-shared OPTIONAL
    LIBRARY DESTINATION "${CMAKE_INSTALL_LIBDIR}" NAMELINK_SKIP)
endfunction()

ebbmalloc_add_libraries(ebbmalloc OBJECTS ${base} ${heap} ${libc} SHARED_OBJECTS ${shared}
  FIRST ${anchor} NEEDS "${EBBMALLOC_URCU_COMMON}" ${CMAKE_DL_LIBS})
ebbmalloc_add_libraries(ebbzone OBJECTS ${base} ${zone}
  NEEDS "${EBBMALLOC_URCU_BP}" "${EBBMALLOC_URCU_COMMON}")

target_link_options(ebbmalloc-shared PRIVATE
  -Wl,-z,now -static-libgcc "-Wl,--dynamic-list=${lib}/replaceable.list")
check_c_source_compiles("#include <features.h>
  #if defined(__GLIBC__) && __GLIBC_MINOR__ < 34
  #error libpthread is a library of its own
  #endif
  int main(void) { return 0; }" EBBMALLOC_LIBC_IS_WHOLE)
if(override AND EBBMALLOC_LIBC_IS_WHOLE)
  target_link_options(ebbmalloc-shared PRIVATE -Wl,-z,initfirst)
endif()
