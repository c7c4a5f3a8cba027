lib_inc = include_directories('.')
feature_args = ['-D_GNU_SOURCE']
strict_args = cc.get_supported_arguments(
  '-Wconversion', '-Wshadow', '-Wstrict-prototypes', '-Wmissing-prototypes', '-Wcast-qual',
  '-Wundef', '-Wvla', '-Wformat=2', '-Wwrite-strings',
)
# gcc 10 forgets that an initialiser is designated if it has an atomic load in it.
if cc.get_id() == 'gcc' and cc.version().version_compare('<11')
  strict_args += '-Wno-missing-field-initializers'
endif

# meson gives a subproject its parent's optimisation and C standard, and by default the parent's
# is a debug build. Arguments of a target come last on the command line, so these win.
unoptimized = get_option('optimization') in ['0', 'g']
subproject_args = meson.is_subproject() ? ['-std=c11'] : []
if meson.is_subproject() and unoptimized and get_option('always_optimize')
  subproject_args += '-O3'
  unoptimized = false
endif

debug_arg = '-DEBB_DEBUG=@0@'.format(unoptimized and get_option('debug') ? 1 : 0)

lib_args = strict_args + subproject_args + debug_arg
foreach line : fs.read('flags.txt').split('\n')
  lib_args += line.split('#')[0].split()
endforeach

# Every process maps all of the code, and -O3 makes that a third larger and no faster.
if get_option('optimization') == '3'
  lib_args += ['-O2', '-ftree-vectorize']
endif

# Intel's cores from Skylake to Cascade Lake decode a jump slowly if it touches a 32-byte boundary.
# The fast paths are full of jumps. gcc and clang spell the remedy differently.
lib_args += cc.first_supported_argument(
  '-Wa,-mbranches-within-32B-boundaries', '-mbranches-within-32B-boundaries',
)

source_groups = {}
foreach line : fs.read('sources.txt').split('\n')
  words = line.split('#')[0].split()
  foreach group : words
    if group != words[0]
      source_groups += {group: source_groups.get(group, []) + files(words[0])}
    endif
  endforeach
endforeach
base_sources = source_groups['base']
heap_sources = source_groups['heap']
override_sources = source_groups['libc']
shared_override_sources = source_groups['shared']
zone_sources = base_sources + source_groups['zone']
shaken_sources = source_groups['shaken']
option_sources = source_groups['options']
request_sources = source_groups['requests']

# Where musl is not the system's own library, there is no package of liburcu for it.
urcu_dep = cc.find_library('urcu-common', has_headers: 'urcu/wfstack.h', required: not musl)
builds_urcu = not urcu_dep.found()
if builds_urcu
  urcu = subproject('liburcu')
  urcu_dep = urcu.get_variable('common_dep')
  static_urcu_dep = urcu.get_variable('common_static_dep')
else
  static_urcu_dep = cc.find_library('urcu-common', static: true, required: false)
endif
urcu_rpath = builds_urcu ? '$ORIGIN' : ''
heap_deps = [threads_dep, dl_dep, urcu_dep]

# A parent that links one of our static libraries gets liburcu's too. Where the system lacks that,
# only such a parent should fail, and the linker names the file.
urcu_archives = {}
foreach part : ['common', 'bp']
  if builds_urcu
    archive = urcu.get_variable(part + '_static_dep')
  else
    archive = declare_dependency(link_args: '-l:liburcu-@0@.a'.format(part))
  endif
  urcu_archives += {part: archive}
endforeach
static_heap_deps = meson.is_subproject() ? [threads_dep, dl_dep, urcu_archives['common']] : heap_deps

# Tests link this: every layer, hidden symbols within reach, and libc's malloc left alone.
heap_objects = static_library(
  'ebbheap', base_sources + heap_sources,
  c_args: lib_args, include_directories: [public_inc, lib_inc], dependencies: heap_deps,
  gnu_symbol_visibility: 'hidden', pic: true,
)
internal_dep = declare_dependency(
  link_with: heap_objects, include_directories: [public_inc, lib_inc], dependencies: heap_deps,
  compile_args: debug_arg,
)

# The commands take a few parts of it. A stand-in for one of their calls would bring in all the rest.
part_sources = []
foreach source : base_sources + heap_sources
  part_sources += fs.name(source) in ['fork.c', 'stand_ins.c'] ? [] : [source]
endforeach
parts_dep = declare_dependency(
  link_with: static_library('ebbparts', objects: heap_objects.extract_objects(part_sources)),
  include_directories: [public_inc, lib_inc], dependencies: heap_deps, compile_args: debug_arg,
)

# nodelete keeps the thread-exit hook's code mapped after dlclose.
# Sorting puts COLD_DATA last.
heap_link_args = ['-Wl,-z,nodelete', '-Wl,-z,now', '-Wl,--sort-section=name']
# initfirst registers our fork handlers before all others, so that they run nearest to the fork.
# Only one library can have it, and a separate libpthread crashes if it is used before its turn.
if override and not split_libc
  heap_link_args += '-Wl,-z,initfirst'
endif
# The library's own calls of its ebb_ names go straight there, which spares every process a lookup
# for each.
heap_link_args += '-Wl,--dynamic-list=' + meson.current_source_dir() / 'replaceable.list'
# The profiler's unwinder: a private copy loads nothing and shares no lock with the program's.
heap_link_args += ['-static-libgcc']
ebbmalloc_shared = shared_library(
  'ebbmalloc', override ? override_sources + shared_override_sources : [],
  objects: heap_objects.extract_all_objects(recursive: false),
  c_args: lib_args, include_directories: [public_inc, lib_inc], dependencies: heap_deps,
  gnu_symbol_visibility: 'hidden', link_args: heap_link_args, link_depends: 'replaceable.list',
  install_rpath: urcu_rpath,
  version: meson.project_version(), install: true,
)

# A static link takes C++'s operators from libstdc++, whose own call malloc.
ebbmalloc_static = static_library(
  'ebbmalloc', override ? override_sources : [],
  objects: heap_objects.extract_all_objects(recursive: false),
  c_args: lib_args, include_directories: [public_inc, lib_inc], dependencies: static_heap_deps,
  gnu_symbol_visibility: 'hidden', pic: true, install: true,
)

subdir('zone')
