if not override or musl or sanitizers != ['none'] or meson.is_cross_build()
  subdir_done()
endif

compare_subjects = [
  executable('spinner', 'spinner.c', c_args: feature_args + strict_args),
  executable('static-spinner', 'spinner.c', c_args: feature_args + strict_args,
             link_args: '-static'),
]
foreach name, script : {'commands': 'test_commands.py', 'servers': 'test_servers.py'}
  test(
    'ebb-compare on ' + name, find_program('python3'), args: ['-B', files(script)],
    env: {'EBB_TEST_BUILD': meson.project_build_root()}, depends: [ebb_compare, compare_subjects],
    suite: 'programs', timeout: 300,
  )
endforeach
