ebb_ctl_support = files('output.c', 'table.c')
ebb_ctl_sources = ebb_ctl_support + files(
  'commands.c', 'excuses.c', 'main.c', 'metrics.c', 'proof.c', 'save.c', 'search.c', 'talk.c',
  'watch.c',
)
# Where liburcu had to be built, the system's libraries are for another C library. No name finds none.
http_dep = dependency(builds_urcu ? '' : 'libmicrohttpd', version: '>=0.9.71', required: false)
if http_dep.found()
  ebb_ctl_sources += files('export.c', 'guests.c')
else
  message('libmicrohttpd was not found, so ebb-ctl is built without its export command')
endif

zlib_dep = dependency(builds_urcu ? '' : 'zlib', required: false)
dwarf_dep = dependency(builds_urcu ? '' : 'libdw', required: false)
reader_sources = files('names.c', 'pprof.c', 'rust.c', 'sources.c', 'stacks.c')
reader_inc = include_directories('.')
if zlib_dep.found()
  page_lines = []
  foreach line : fs.read('flame.html').strip().split('\n')
    page_lines += '"' + line.replace('\\', '\\\\').replace('"', '\\"') + '\\n"'
  endforeach
  configure_file(output: 'flame_page.h', configuration: {'FLAME_PAGE': ', '.join(page_lines)})
  ebb_ctl_sources += reader_sources + files('flame.c', 'growth.c', 'leaks.c', 'load.c', 'top.c')
else
  message('zlib was not found, so ebb-ctl is built without top, leaks and flame')
endif

# Of the heap's library it takes only text output, the writing of files and the metrics' names.
ebb_ctl = executable(
  'ebb-ctl', ebb_ctl_sources,
  c_args: feature_args + strict_args + [
    '-DEBB_VERSION="@0@"'.format(meson.project_version()),
    '-DEBB_HAS_EXPORT=@0@'.format(http_dep.found().to_int()),
    '-DEBB_HAS_READER=@0@'.format(zlib_dep.found().to_int()),
    '-DEBB_HAS_LINES=@0@'.format(dwarf_dep.found().to_int()),
  ],
  dependencies: [internal_dep, http_dep, zlib_dep, dwarf_dep], install: true,
)
