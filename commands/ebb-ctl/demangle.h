/* Calls libiberty's demanglers, within bounds: a symbol of 400 bytes can stand for terabytes. */
#ifndef EBB_CTL_DEMANGLE_H
#define EBB_CTL_DEMANGLE_H

enum language { LANGUAGE_NONE, LANGUAGE_CXX, LANGUAGE_RUST };

/* The name lacks its parameters, and is good until the next call. There is none if the symbol is
 * not mangled, or takes too much room or time. Only for a program with one thread. */
enum language demangle(const char *symbol, const char **name);

#endif
