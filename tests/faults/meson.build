# Black-box tests of the libraries as they are installed. harness/scenario.h explains the cases.
if not override
  test(
    'faults', find_program('sh'), suite: 'faults',
    args: ['-c', 'echo "skipped: this build does not replace malloc"; exit 77'],
  )
  subdir_done()
endif

# Without builtins the compiler neither removes calls to the heap nor assumes their results.
faults_args = feature_args + ['-fno-builtin']
# The cases do on purpose what these warn of.
faults_c_args = faults_args + cc.get_supported_arguments(
  '-Wno-use-after-free', '-Wno-free-nonheap-object', '-Wno-alloc-size-larger-than',
)
faults_inc = [public_inc, include_directories('harness')]
faults_deps = [threads_dep, cc.find_library('dl', required: false)]

faults_runner = executable(
  'runner', 'harness/runner.c', 'harness/protocol.c',
  c_args: feature_args, dependencies: cmocka_dep,
)
faults_harness = static_library(
  'harness',
  'harness/blocks.c', 'harness/calls.c', 'harness/crew.c', 'harness/filter.c',
  'harness/process.c', 'harness/protocol.c', 'harness/scenario.c',
  c_args: faults_c_args, include_directories: faults_inc, dependencies: faults_deps,
)

faults_nosy = shared_module('nosy', 'guests/nosy.c', c_args: faults_args, dependencies: faults_deps)
faults_rival = shared_library(
  'rival', 'guests/rival.c', link_args: split_libc ? [] : ['-Wl,-z,initfirst'],
)
faults_embedder = shared_module(
  'embedder', 'guests/embedder.c', include_directories: public_inc, link_with: ebbmalloc_static,
  link_args: '-Wl,-Bsymbolic',
)
faults_guests = [ebbmalloc_shared, faults_nosy, faults_embedder]
faults_c_args += [
  '-DHEAP_PATH="@0@"'.format(ebbmalloc_shared.full_path()),
  '-DEMBEDDER_PATH="@0@"'.format(faults_embedder.full_path()),
  '-DNOSY_PATH="@0@"'.format(faults_nosy.full_path()),
]

# A program's source is NAME.c and its heap the shared library, unless its entry says otherwise.
faults_before_start = {
  'link_with': musl ? [faults_rival, ebbmalloc_shared] : [ebbmalloc_shared, faults_rival],
  'link_args': ['-Wl,--no-as-needed'],
}
faults_programs = {
  'contract': {},
  'core_dump': {},
  'double_free': {},
  'first_race': faults_before_start,
  'forking': {'weights': ['quick', 'heavy'], 'heavy_suites': ['heavy', 'slow']},
  'giving_back': {},
  'growth': {},
  'limits': {'weights': ['quick', 'heavy']},
  'linking': {},
  'misuse': {},
  'paging': {},
  'platform': {'weights': ['quick', 'heavy']},
  'reclaimer': {},
  'sandbox': {},
  'soak': {'weights': ['heavy']},
  'startup': {},
  'startup_unprepared': faults_before_start + {'source': 'startup.c'},
  'statistics': {},
  'threads': {'weights': ['quick', 'heavy']},
}

# musl can't load static TLS with dlopen, and has no swapcontext.
if not musl
  faults_programs += {'late_load': {'link_with': []}}
endif
if not musl and cc.links('int main(void) { return 0; }', args: '-flto', name: 'link-time optimisation')
  faults_programs += {
    'fibers': {
      'link_with': [anchor, ebbmalloc_static],
      'args': ['-flto'],
      'link_args': anchor_link_args + ['-flto'],
    },
  }
endif

if static_urcu_dep.found() and get_option('b_sanitize') == 'none'
  # The archive goes by its path, or meson would add the shared liburcu that it was built with.
  faults_static = {
    'link_with': [],
    'link_args': ['-static', ebbmalloc_static.full_path()],
    'link_depends': ebbmalloc_static,
    'dependencies': [static_urcu_dep],
  }
  # Programs for musl are often static, so there this goes for all quick ones that need no loader.
  foreach name, program : faults_programs
    if name in ['contract', 'forking', 'startup'] or (
      musl and name not in ['linking', 'reclaimer', 'soak'] and 'link_with' not in program
    )
      faults_programs += {name + '_static': faults_static + {'source': name + '.c'}}
    endif
  endforeach
endif

if add_languages('cpp', required: false, native: false)
  faults_cpp = meson.get_compiler('cpp')
  faults_args += faults_cpp.get_supported_arguments(
    '-fsized-deallocation', '-Wno-sized-deallocation',
  )
  faults_plugin = shared_module('cxx_plugin', 'guests/cxx_plugin.cpp')
  faults_guests += faults_plugin
  faults_c_args += '-DCXX_PLUGIN_PATH="@0@"'.format(faults_plugin.full_path())
  faults_programs += {
    'cxx': {'source': 'cxx.cpp'},
    'own_new': {'source': 'own_new.cpp'},
    'own_new_array': {'source': 'own_new_array.cpp'},
  }
endif

foreach name, program : faults_programs
  faults_program = executable(
    name, program.get('source', name + '.c'),
    c_args: faults_c_args + program.get('args', []), cpp_args: faults_args,
    include_directories: faults_inc,
    link_with: [faults_harness] + program.get('link_with', [ebbmalloc_shared]),
    link_args: program.get('link_args', []), link_depends: program.get('link_depends', []),
    dependencies: faults_deps + program.get('dependencies', []),
    # $ORIGIN means nothing to a setuid program, or without /proc.
    build_rpath: name == 'platform' ? fs.parent(ebbmalloc_shared.full_path()) : '',
  )
  foreach weight : program.get('weights', ['quick'])
    test(
      'faults-' + name + (weight == 'heavy' ? '-heavy' : ''), faults_runner,
      args: [weight, faults_program.full_path()], depends: [faults_program] + faults_guests,
      suite: weight == 'heavy' ? program.get('heavy_suites', 'heavy') : 'faults', timeout: 1800,
    )
  endforeach
endforeach
