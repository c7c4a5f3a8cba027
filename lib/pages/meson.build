heap_sources += files(
  'density.c', 'fit.c', 'huge.c', 'large.c', 'ledger.c', 'map.c', 'pool.c', 'promotion.c',
  'runs.c', 'segment.c', 'survey.c', 'sweep.c', 'usage.c',
)
shaken_sources += files('sweep.c')
