// Makes idempotency keys.
#ifndef PGKEEL_KEY_H_
#define PGKEEL_KEY_H_

#include <string>

namespace pgkeel::inline client_library {

// A version 7 UUID. Keys made close in time sort together, which keeps the ledger's index compact.
std::string NewKey();

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_KEY_H_
