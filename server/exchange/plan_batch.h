// Plans many statements, without keeping the loop from other calls.
#ifndef PGKEEL_SERVER_EXCHANGE_PLAN_BATCH_H_
#define PGKEEL_SERVER_EXCHANGE_PLAN_BATCH_H_

#include <vector>

#include "server/exchange/engine.h"

namespace pgkeel {

using StatementList = google::protobuf::RepeatedPtrField<v1::Statement>;

// Checks their number too.
Task<Fallible<std::vector<PlannedStatement>>> PlanBatch(Engine& engine, Call& call,
                                                        const StatementList& list,
                                                        const CallSetup& setup, Venue venue);

// As that, for any number.
Task<Fallible<std::vector<PlannedStatement>>> PlanEach(Engine& engine, Call& call,
                                                       const StatementList& list,
                                                       const CallSetup& setup, Venue venue);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_PLAN_BATCH_H_
