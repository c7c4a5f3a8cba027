# Guards, fill and the reports of mistakes, on the harness of tests/faults.
if not override
  subdir_done()
endif

guards_static = {
  'link_with': [anchor, ebbmalloc_static],
  'link_args': anchor_link_args + ['-Wl,--wrap=ebb_kernel_call'],
}
guards_programs = {
  'blocks': {},
  'fill': {},
  'handlers': {'depends': [faults_embedder]},
  'map_names': guards_static,
  'reports': {},
}
if builds_ctl
  guards_programs += {
    'explain': {'args': ['-DCTL_PATH="@0@"'.format(ebb_ctl.full_path())], 'depends': [ebb_ctl]},
  }
endif

foreach name, program : guards_programs
  guards_program = executable(
    name, name + '.c', 'victim.c',
    # The cases look for functions and lines in stacks.
    c_args: faults_c_args + ['-g', '-fno-optimize-sibling-calls'] + program.get('args', []),
    include_directories: faults_inc, dependencies: faults_deps,
    link_with: [faults_harness] + program.get('link_with', [ebbmalloc_shared]),
    link_args: program.get('link_args', []),
  )
  test(
    'guards-' + name, faults_runner, args: ['quick', guards_program.full_path()],
    depends: [guards_program] + program.get('depends', []), suite: 'faults', timeout: 600,
  )
endforeach
