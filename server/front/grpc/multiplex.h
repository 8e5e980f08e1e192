// Multiplex: runs the calls of one stream side by side, through the handlers of the unary RPCs.
#ifndef PGKEEL_SERVER_FRONT_GRPC_MULTIPLEX_H_
#define PGKEEL_SERVER_FRONT_GRPC_MULTIPLEX_H_

#include <functional>
#include <optional>

#include "pgkeel/v1/multiplex.pb.h"
#include "server/front/grpc/dispatcher.h"

namespace pgkeel {

struct UnaryHandlers {
  std::function<Task<Fallible<v1::QueryResponse>>(Call&, v1::QueryRequest&)> query;
  std::function<Task<Fallible<v1::BatchResponse>>(Call&, const v1::BatchRequest&)> batch;
};

// Ends only once all of its calls have. Nothing if the caller ended it.
Task<std::optional<Failure>> RunMultiplex(Dispatcher& dispatcher, const Config& config,
                                          const UnaryHandlers& handlers, Call& call, Wire& wire);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_MULTIPLEX_H_
