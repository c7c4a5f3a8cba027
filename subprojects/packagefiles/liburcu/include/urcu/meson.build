configure_file(
  output: 'config.h',
  configuration: {
    'CONFIG_RCU_HAVE_CLOCK_GETTIME': 1,
    'CONFIG_RCU_HAVE_MULTIFLAVOR': 1,
    'CONFIG_RCU_SMP': 1,
    'CONFIG_RCU_TLS': '__thread',
  },
)
