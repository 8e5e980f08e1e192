// Who made a call, and on what terms.
#ifndef PGKEEL_SERVER_TELEMETRY_ORIGIN_H_
#define PGKEEL_SERVER_TELEMETRY_ORIGIN_H_

#include <cstdint>
#include <string>
#include <string_view>

#include "server/config/callers.h"
#include "server/telemetry/names.h"
#include "server/telemetry/traces/trace.h"

namespace pgkeel {

struct Origin {
  std::string_view RpcName() const { return uncounted_rpc.empty() ? Name(rpc) : uncounted_rpc; }

  Rpc rpc = Rpc::kQuery;
  std::string_view
      uncounted_rpc;  // instead, the name of one that carries no SQL and has no metrics
  std::string request_id;
  std::string caller;  // empty when callers are not authenticated
  SharedTerms terms = PlainTerms();
  std::string peer;
  Trace trace;           // of its latest step, if it has steps
  std::uint64_t id = 0;  // by which an admin knows it; 0 until it is first listed
  bool multiplexed = false;
  bool read_only = false;  // its caller may never write
  bool admin = false;
  bool own = false;  // the service's own work, which goes on for as long as the service does
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TELEMETRY_ORIGIN_H_
