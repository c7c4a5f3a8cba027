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
    'headers': ['ebbmalloc.h', 'ebbmalloc.hpp'],
    'urcu': ['urcu-common'],
    'libc': split_libc ? ['-ldl'] : [],
  },
  'ebbzone': {
    'description': 'Fixed-budget heaps that compact and evict while readers keep reading',
    'shared': ebbzone_shared,
    'static': ebbzone_static,
    'anchored': false,
    'installed': install_zone,
    'headers': ['ebbzone.h'],
    'urcu': ['urcu-bp', 'urcu-common'],
    'libc': [],
  },
}

# For the commands' --version. It is made at every build, so that it follows the commit.
if not meson.is_subproject()
  release_dep = declare_dependency(
    sources: vcs_tag(
      input: 'release.h.in', output: 'release.h', fallback: meson.project_version(),
      command: ['sh', meson.current_source_dir() / 'version.sh', 'text'],
    ),
    include_directories: include_directories('.'),
  )
endif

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
  archives = []
  foreach part : package['urcu']
    private_libs += '-l' + part
    archives += '-l:lib@0@.a'.format(part)
  endforeach
  private_libs += package['libc']
  # pkg-config's --static leaves the choice to the linker, which prefers shared libraries.
  static_libs = package['anchored'] ? ['-lebbmalloc-anchor'] : []
  static_libs += ['-l:lib@0@.a'.format(name)] + archives + package['libc'] + '-pthread'

  cmake_dir = get_option('libdir') / 'cmake' / name
  cmake_config = configure_file(
    input: 'cmake/config.cmake.in', output: name + '-config.cmake',
    install: package['installed'], install_dir: cmake_dir,
    configuration: {
      'NAME': name,
      'VERSION': meson.project_version(),
      'ANCHORED': package['anchored'] ? 'TRUE' : 'FALSE',
      'NEEDS': ' '.join(archives + package['libc']),
      'INCLUDEDIR': to_prefix['libdir'] / get_option('includedir'),
    },
  )
  cmake_version = configure_file(
    input: 'cmake/config-version.cmake.in', output: name + '-config-version.cmake',
    install: package['installed'], install_dir: cmake_dir,
    configuration: {'VERSION': meson.project_version(), 'POINTER_BYTES': cc.sizeof('void *')},
  )

  headers = []
  foreach header : package['headers']
    headers += files('..' / 'include' / header)
  endforeach
  if package['installed']
    install_headers(headers)
    import('pkgconfig').generate(
      name: name, description: package['description'],
      libraries: [link_args, first, package['shared']], libraries_private: private_libs,
    )
    import('pkgconfig').generate(
      name: name + '-static', description: package['description'],
      libraries: [link_args, '-L${libdir}', static_libs],
    )
    continue
  endif

  # meson reads a subproject before it knows what the parent will link, so a script decides when
  # the parent is installed. The pkgconfig module can't leave its file to a script.
  libdir = get_option('prefix') / get_option('libdir')
  pc_files = []
  foreach pc_name, libs : {
    name: ['-l' + name + '\nLibs.private:'] + private_libs, name + '-static': static_libs,
  }
    pc_file = configure_file(
      input: 'if-linked.pc.in', output: pc_name + '.pc',
      configuration: {
        'NAME': pc_name,
        'DESCRIPTION': package['description'],
        'VERSION': meson.project_version(),
        'PREFIX': get_option('prefix').replace(' ', '\\ '),
        'INCLUDEDIR': '${prefix}' / get_option('includedir'),
        'LIBDIR': '${prefix}' / get_option('libdir'),
        'LIBS': ' '.join(libs),
      },
    )
    pc_files += [pc_file, libdir / 'pkgconfig']
  endforeach
  shared = package['shared'].full_path()
  static = package['static'].full_path()
  link = fs.parent(shared) / 'lib' + name + '.so'
  script = [find_program('sh'), files('install-if-linked.sh'), shared, static]
  meson.add_install_script(
    script, shared, libdir, link + '.' + meson.project_version().split('.')[0], libdir,
    install_tag: 'runtime',
  )
  meson.add_install_script(
    script, link, libdir, static, libdir, headers[0], get_option('prefix') / get_option('includedir'),
    pc_files, cmake_config, get_option('prefix') / cmake_dir,
    cmake_version, get_option('prefix') / cmake_dir,
    install_tag: 'devel',
  )
endforeach
