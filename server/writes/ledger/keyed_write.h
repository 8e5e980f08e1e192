// A request with an idempotency key, checked and hashed.
#ifndef PGKEEL_SERVER_WRITES_LEDGER_KEYED_WRITE_H_
#define PGKEEL_SERVER_WRITES_LEDGER_KEYED_WRITE_H_

#include <optional>
#include <string>
#include <vector>

#include "pgkeel/v1/query.pb.h"
#include "server/exchange/engine.h"

namespace pgkeel {

// Points into the request that it was planned from.
struct KeyedWrite {
  std::string key;
  std::string hash;
  CallSetup setup;
  std::vector<PlannedStatement> statements;
};

std::optional<Failure> CheckKey(const std::string& key);

// A keyed Query is planned as a batch of one that is not `is_batch`.
Task<Fallible<KeyedWrite>> PlanWrite(Engine& engine, Call& call, const v1::BatchRequest& request,
                                     bool is_batch);

// Covers the statements, the isolation level and the settings, but no time limit.
std::string RequestHash(Statements statements, const CallSetup& setup);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_WRITES_LEDGER_KEYED_WRITE_H_
