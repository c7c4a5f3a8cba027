configure_file(
  output: 'version.h', configuration: {'EBB_VERSION_TEXT': '"@0@"'.format(meson.project_version())},
)
