// The process's limit on open descriptors.
#ifndef PGKEEL_SERVER_RUNTIME_DESCRIPTOR_LIMIT_H_
#define PGKEEL_SERVER_RUNTIME_DESCRIPTOR_LIMIT_H_

#include <cstddef>

namespace pgkeel {

// Raises the soft limit as far as the hard one allows, and returns the limit then in force.
std::size_t RaiseDescriptorLimit();

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RUNTIME_DESCRIPTOR_LIMIT_H_
