// Query, without write options: a keyed one goes through spool/keyed_writes.h.
#ifndef PGKEEL_SERVER_CALLS_QUERY_H_
#define PGKEEL_SERVER_CALLS_QUERY_H_

#include "pgkeel/v1/query.pb.h"
#include "server/exchange/engine.h"

namespace pgkeel {

Task<Fallible<v1::QueryResponse>> RunQuery(Engine& engine, Call& call,
                                           const v1::QueryRequest& request);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CALLS_QUERY_H_
