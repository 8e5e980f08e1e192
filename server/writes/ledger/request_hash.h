// What makes two keyed requests the same. The ledger stores it, so it must never change within a
// ledger format.
#ifndef PGKEEL_SERVER_WRITES_LEDGER_REQUEST_HASH_H_
#define PGKEEL_SERVER_WRITES_LEDGER_REQUEST_HASH_H_

#include <string>

#include "server/plan/plan.h"

namespace pgkeel {

// Covers the statements, the isolation level and the settings, but no time limit.
std::string RequestHash(Statements statements, const CallSetup& setup);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_LEDGER_REQUEST_HASH_H_
