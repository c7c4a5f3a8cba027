heap_sources += files(
  'aging.c', 'audit.c', 'chunk.c', 'classes.c', 'lists.c', 'queue.c', 'shard.c', 'spares.c',
)
shaken_sources += files('aging.c', 'queue.c')
