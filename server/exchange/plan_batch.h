// Plans statements, however many and however long, without keeping the loop from other calls.
// Planning that takes a while stops when the budget does, and when the call is interrupted.
#ifndef PGKEEL_SERVER_EXCHANGE_PLAN_BATCH_H_
#define PGKEEL_SERVER_EXCHANGE_PLAN_BATCH_H_

#include <vector>

#include "server/exchange/engine.h"

namespace pgkeel {

using StatementList = google::protobuf::RepeatedPtrField<v1::Statement>;

Task<Fallible<PlannedStatement>> PlanStatement(Engine& engine, Call& call, const Budget& budget,
                                               const v1::Statement& statement,
                                               const CallSetup& setup, Venue venue);

// Checks their number too.
Task<Fallible<std::vector<PlannedStatement>>> PlanBatch(Engine& engine, Call& call,
                                                        const Budget& budget,
                                                        const StatementList& list,
                                                        const CallSetup& setup, Venue venue);

// As that, for any number.
Task<Fallible<std::vector<PlannedStatement>>> PlanEach(Engine& engine, Call& call,
                                                       const Budget& budget,
                                                       const StatementList& list,
                                                       const CallSetup& setup, Venue venue);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_PLAN_BATCH_H_
