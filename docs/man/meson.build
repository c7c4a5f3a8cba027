install_man('ebb-compare.1', 'ebb-ctl.1', 'ebb-run.1', 'ebbmalloc.3', 'ebbzone.3')
