// Batch, without write options: a keyed one goes through spool/keyed_writes.h.
#ifndef PGKEEL_SERVER_CALLS_BATCH_H_
#define PGKEEL_SERVER_CALLS_BATCH_H_

#include "pgkeel/v1/query.pb.h"
#include "server/exchange/engine.h"

namespace pgkeel {

Task<Fallible<v1::BatchResponse>> RunBatch(Engine& engine, Call& call,
                                           const v1::BatchRequest& request);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CALLS_BATCH_H_
