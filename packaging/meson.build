# What consumers get: meson dependencies, pkg-config files, CMake packages, headers and manuals.

anchor = []
anchor_link_args = []
if override
  anchor = static_library(
    'ebbmalloc-anchor', 'anchor.c',
    c_args: lib_args, gnu_symbol_visibility: 'hidden', pic: true, install: true,
  )
  # Of the ways to write -u, this is the one that cgo allows.
  anchor_link_args = ['-Wl,-undefined=ebb_link_anchor']
endif

packages = {
  'ebbmalloc': {
    'description': 'A malloc for multithreaded Linux servers that gives memory back',
    'shared': ebbmalloc_shared,
    'static': ebbmalloc_static,
    'anchored': override,
    'installed': true,
    'needs': ['urcu-common'] + (split_libc ? ['dl'] : []),
  },
  'ebbzone': {
    'description': 'Fixed-budget heaps that compact and evict while readers keep reading',
    'shared': ebbzone_shared,
    'static': ebbzone_static,
    'anchored': false,
    'installed': install_zone,
    'needs': ['urcu-bp', 'urcu-common'],
  },
}

# The way up from libdir and bindir, so that an installed tree can be moved as a whole.
to_prefix = {}
foreach dir : ['bindir', 'libdir']
  steps = []
  foreach _ : get_option(dir).strip('/').split('/')
    steps += '..'
  endforeach
  to_prefix += {dir: fs.is_absolute(get_option(dir)) ? get_option('prefix') : '/'.join(steps)}
endforeach

installed_targets = [anchor]
foreach name, package : packages
  installed_targets += [package['shared'], package['static']]
  first = package['anchored'] ? anchor : []
  link_args = package['anchored'] ? anchor_link_args : []

  # dependency(name) without `static:` gets the first of these.
  kinds = get_option('default_library') == 'static' ? ['static', 'shared'] : ['shared', 'static']
  foreach kind : kinds
    meson.override_dependency(
      name,
      declare_dependency(
        link_with: [first, package[kind]], link_args: link_args, include_directories: public_inc,
      ),
      static: kind == 'static',
    )
  endforeach

  private_libs = ['-pthread']
  foreach needed : package['needs']
    private_libs += '-l' + needed
  endforeach

  cmake_dir = get_option('libdir') / 'cmake' / name
  cmake_config = configure_file(
    input: 'cmake/config.cmake.in', output: name + '-config.cmake',
    install: package['installed'], install_dir: cmake_dir,
    configuration: {
      'NAME': name,
      'VERSION': meson.project_version(),
      'ANCHORED': package['anchored'] ? 'TRUE' : 'FALSE',
      'NEEDS': ' '.join(package['needs']),
      'INCLUDEDIR': to_prefix['libdir'] / get_option('includedir'),
    },
  )
  cmake_version = configure_file(
    input: 'cmake/config-version.cmake.in', output: name + '-config-version.cmake',
    install: package['installed'], install_dir: cmake_dir,
    configuration: {'VERSION': meson.project_version(), 'POINTER_BYTES': cc.sizeof('void *')},
  )

  header = files('..' / 'include' / name + '.h')
  if package['installed']
    install_headers(header)
    import('pkgconfig').generate(
      name: name, description: package['description'],
      libraries: [link_args, first, package['shared']], libraries_private: private_libs,
    )
    continue
  endif

  # meson reads a subproject before it knows what the parent will link, so a script decides when
  # the parent is installed. The pkgconfig module can't leave its file to a script.
  pc_file = configure_file(
    input: 'if-linked.pc.in', output: name + '.pc',
    configuration: {
      'NAME': name,
      'DESCRIPTION': package['description'],
      'VERSION': meson.project_version(),
      'PREFIX': get_option('prefix').replace(' ', '\\ '),
      'INCLUDEDIR': '${prefix}' / get_option('includedir'),
      'LIBDIR': '${prefix}' / get_option('libdir'),
      'PRIVATE_LIBS': ' '.join(private_libs),
    },
  )
  shared = package['shared'].full_path()
  static = package['static'].full_path()
  link = fs.parent(shared) / 'lib' + name + '.so'
  libdir = get_option('prefix') / get_option('libdir')
  script = [find_program('sh'), files('install-if-linked.sh'), shared, static]
  meson.add_install_script(
    script, shared, libdir, link + '.' + meson.project_version().split('.')[0], libdir,
    install_tag: 'runtime',
  )
  meson.add_install_script(
    script, link, libdir, static, libdir, header, get_option('prefix') / get_option('includedir'),
    pc_file, libdir / 'pkgconfig', cmake_config, get_option('prefix') / cmake_dir,
    cmake_version, get_option('prefix') / cmake_dir,
    install_tag: 'devel',
  )
endforeach
