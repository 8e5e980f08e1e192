// Functions of libpq that the version which pgkeel was built against may lack.
#ifndef PGKEEL_SERVER_POSTGRES_LIBPQ_NEWER_LIBPQ_H_
#define PGKEEL_SERVER_POSTGRES_LIBPQ_NEWER_LIBPQ_H_

#include <dlfcn.h>

namespace pgkeel {

// Null if the libpq that is running lacks it too.
template <typename Function>
Function* InLibpq(const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_DEFAULT, name));
}

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_LIBPQ_NEWER_LIBPQ_H_
