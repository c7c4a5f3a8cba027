if builds_urcu
  urcu_bp_dep = urcu.get_variable('bp_dep')
else
  urcu_bp_dep = cc.find_library('urcu-bp', has_headers: 'urcu/urcu-bp.h')
endif
zone_deps = [threads_dep, urcu_bp_dep, urcu_dep]
static_zone_deps = [threads_dep, urcu_archives['bp'], urcu_archives['common']]

# A parent project gets ebbzone built, and then installed by packaging/, only if it links it.
install_zone = not meson.is_subproject() or get_option('always_install_zone')

ebbzone_static = static_library(
  'ebbzone', zone_sources,
  c_args: lib_args, include_directories: [public_inc, lib_inc],
  dependencies: meson.is_subproject() ? static_zone_deps : zone_deps,
  gnu_symbol_visibility: 'hidden', pic: true, install: install_zone, build_by_default: install_zone,
)

# liburcu leaves a thread-exit hook with every reader, so nodelete keeps its code mapped after
# dlclose.
ebbzone_shared = shared_library(
  'ebbzone',
  objects: ebbzone_static.extract_all_objects(recursive: false),
  dependencies: zone_deps, link_args: ['-Wl,-z,nodelete'], install_rpath: urcu_rpath,
  version: meson.project_version(), install: install_zone, build_by_default: install_zone,
)
