heap_sources += files('bins.c', 'depths.c', 'handover.c', 'registry.c', 'walks.c')
