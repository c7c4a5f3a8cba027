# These use the project from outside, as people do. They need a plain native build to do it with.
if not override or musl or sanitizers != ['none'] or meson.is_cross_build()
  subdir_done()
endif

outside_tests = {
  'ebb-run': {'script': 'test_ebb_run.py', 'suite': 'programs'},
  'real programs': {'script': 'test_programs.py', 'suite': 'programs'},
  'shared processes': {'script': 'test_sharing.py', 'suite': 'programs'},
  'other allocators\' names': {'script': 'test_compat.py', 'suite': 'programs'},
  'refused platforms': {'script': 'test_platforms.py', 'suite': ['install', 'heavy']},
  'installed tree': {'script': 'test_installed.py', 'suite': 'install'},
  'subproject': {'script': 'test_subproject.py', 'suite': 'install'},
  'dist archive': {'script': 'test_dist.py', 'suite': ['install', 'heavy']},
  'sanitized consumers': {'script': 'test_sanitizers.py', 'suite': ['install', 'heavy']},
  'example server': {'script': 'test_example.py', 'suite': ['install', 'heavy']},
  'CMake and Go': {'script': 'test_one_line.py', 'suite': ['install', 'heavy']},
  'Rust crate': {'script': 'test_rust.py', 'suite': ['install', 'heavy']},
  'Java and Apache': {'script': 'test_runtimes.py', 'suite': ['programs', 'heavy']},
  'README commands': {'script': 'test_readme.py', 'suite': ['install', 'heavy']},
}
outside_env = {
  'EBB_TEST_BUILD': meson.project_build_root(),
  'EBB_TEST_VERSION': meson.project_version(),
}
outside_python = find_program('python3')

foreach name, outside : outside_tests
  test(
    name, outside_python, args: ['-B', meson.current_source_dir() / outside['script']],
    suite: outside['suite'], env: outside_env, depends: [ebb_run, ebb_ctl, installed_targets],
    timeout: 900,
    priority: 1,  # the longest tests start first, so that no core idles at the end
  )
endforeach
