// Plans many statements, without keeping the loop from other calls.
#ifndef PGKEEL_SERVER_EXCHANGE_PLAN_BATCH_H_
#define PGKEEL_SERVER_EXCHANGE_PLAN_BATCH_H_

#include <vector>

#include "server/exchange/engine.h"

namespace pgkeel {

using StatementList = google::protobuf::RepeatedPtrField<v1::Statement>;

// Checks their number too. `in_transaction`: they share one.
Task<Fallible<std::vector<PlannedStatement>>> PlanBatch(Engine& engine, Call& call,
                                                        const StatementList& list,
                                                        const CallSetup& setup,
                                                        bool in_transaction);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_PLAN_BATCH_H_
