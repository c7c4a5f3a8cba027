project(
  'example-server', 'c',
  meson_version: '>=1.0.0',
  default_options: ['c_std=c11', 'warning_level=3', 'force_fallback_for=ebbmalloc'],
)

executable(
  'server', 'cache.c', 'server.c', 'table.c', 'tenants.c',
  c_args: '-D_GNU_SOURCE',
  dependencies: [
    dependency('ebbmalloc'),
    dependency('ebbzone'),
    dependency('libmicrohttpd', version: '>=0.9.71'),
    dependency('threads'),
  ],
)
