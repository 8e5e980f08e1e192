// The function that serves each kind of call. Each has a file of its own.
//
// Query and Batch come here only without write options: writes/keyed_writes.h takes the others.
// Those with a `writer` send their own responses, and return the failure that ends the stream, if
// any.
#ifndef PGKEEL_SERVER_CALLS_CALLS_H_
#define PGKEEL_SERVER_CALLS_CALLS_H_

#include <optional>

#include "pgkeel/v1/copy.pb.h"
#include "pgkeel/v1/listen.pb.h"
#include "pgkeel/v1/query.pb.h"
#include "pgkeel/v1/session.pb.h"
#include "server/context/message_streams.h"
#include "server/exchange/engine.h"
#include "server/notifications/hub.h"

namespace pgkeel {

Task<Fallible<v1::QueryResponse>> RunQuery(Engine& engine, Call& call,
                                           const v1::QueryRequest& request);
Task<Fallible<v1::BatchResponse>> RunBatch(Engine& engine, Call& call,
                                           const v1::BatchRequest& request);
Task<std::optional<Failure>> RunStreamQuery(Engine& engine, Call& call,
                                            const v1::StreamQueryRequest& request,
                                            MessageWriter& writer);
// All of the data and then a commit, or nothing.
Task<Fallible<v1::CopyInResponse>> RunCopyIn(Engine& engine, Call& call, MessageReader& reader);
Task<std::optional<Failure>> RunCopyOut(Engine& engine, Call& call,
                                        const v1::CopyOutRequest& request, MessageWriter& writer);
// Its statements arrive one at a time, and it takes a connection at the first.
Task<std::optional<Failure>> RunTransaction(Engine& engine, Call& call, MessageReader& reader,
                                            MessageWriter& writer);
// It waits for each step, and holds a lease for as long as a transaction or a pin needs one.
Task<std::optional<Failure>> RunSession(Engine& engine, Call& call, MessageReader& reader,
                                        MessageWriter& writer);
Task<std::optional<Failure>> RunListen(Engine& engine, NotificationHub& hub, Call& call,
                                       const v1::ListenRequest& request, MessageWriter& writer);

// A transaction for each statement, and an entry for each in `response`. A failure only if the
// connection turned out dead before anything ran.
Task<std::optional<Failure>> RunIndependent(Exchange& exchange, Statements statements,
                                            std::size_t max_bytes, Reservation& memory,
                                            v1::BatchResponse& response);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CALLS_CALLS_H_
