// CopyOut. It sends its own responses, and returns the failure that ends the stream.
#ifndef PGKEEL_SERVER_CALLS_COPY_OUT_H_
#define PGKEEL_SERVER_CALLS_COPY_OUT_H_

#include <optional>

#include "pgkeel/v1/copy.pb.h"
#include "server/exchange/engine.h"
#include "server/pool/message_streams.h"

namespace pgkeel {

Task<std::optional<Failure>> RunCopyOut(Engine& engine, Call& call,
                                        const v1::CopyOutRequest& request, MessageWriter& writer);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CALLS_COPY_OUT_H_
