/* Keeps the feature `override` out of a cdylib. Its malloc would serve that library alone, which
 * would then abort on freeing a block from libc. No linker lets a shared library use this model of
 * thread-local storage, and its error names the variable. */
_Thread_local volatile char ebbmalloc_in_a_cdylib_needs_default_features_false
    __attribute__((tls_model("local-exec")));

__attribute__((constructor)) static void refer_to_it(void) {
    ebbmalloc_in_a_cdylib_needs_default_features_false = 0;
}
