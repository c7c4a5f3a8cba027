# docs/control.md says what each of these is for, and under which licence.
iberty_dep = cc.find_library('iberty', has_headers: 'libiberty/demangle.h')
reader_deps = [dependency('zlib'), dependency('libdw'), dependency('libprotobuf-c'), iberty_dep]
talk_deps = [dependency('jansson'), dependency('libmicrohttpd', version: '>=0.9.71')]

profile_messages = custom_target(
  'profile messages', input: 'profile.proto', output: ['profile.pb-c.c', 'profile.pb-c.h'],
  command: [
    find_program('protoc-c'), '--proto_path=@CURRENT_SOURCE_DIR@', '--c_out=@OUTDIR@', '@INPUT@',
  ],
)
# Generated code is not held to the project's warnings.
reader_deps += declare_dependency(
  link_with: static_library('profile-messages', profile_messages, dependencies: reader_deps),
  sources: profile_messages[1], include_directories: include_directories('.'),
)
reader_sources = files(
  'demangle.c', 'names.c', 'output.c', 'pprof.c', 'sources.c', 'stacks.c', 'table.c',
)

page_lines = []
foreach line : fs.read('flame.html').strip().split('\n')
  page_lines += '"' + line.replace('\\', '\\\\').replace('"', '\\"') + '\\n"'
endforeach
configure_file(output: 'flame_page.h', configuration: {'FLAME_PAGE': ', '.join(page_lines)})

# Of the heap's library it takes only text output, the writing of files and the statistics' names.
ebb_ctl = executable(
  'ebb-ctl', reader_sources,
  files(
    'commands.c', 'excuses.c', 'explain.c', 'export.c', 'figures.c', 'flame.c', 'growth.c',
    'guests.c', 'leaks.c', 'load.c', 'main.c', 'metrics.c', 'proof.c', 'save.c', 'search.c',
    'series.c', 'suspects.c', 'talk.c', 'top.c', 'watch.c',
  ),
  c_args: feature_args + strict_args, dependencies: [parts_dep, release_dep, reader_deps, talk_deps],
  install: true,
)
