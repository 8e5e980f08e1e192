// CopyIn: all of the data and then a commit, or nothing.
#ifndef PGKEEL_SERVER_CALLS_COPY_IN_H_
#define PGKEEL_SERVER_CALLS_COPY_IN_H_

#include "pgkeel/v1/copy.pb.h"
#include "server/exchange/engine.h"
#include "server/pool/message_streams.h"

namespace pgkeel {

Task<Fallible<v1::CopyInResponse>> RunCopyIn(Engine& engine, Call& call, MessageReader& reader);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CALLS_COPY_IN_H_
