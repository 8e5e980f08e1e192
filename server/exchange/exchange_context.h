// What all exchanges share.
#ifndef PGKEEL_SERVER_EXCHANGE_EXCHANGE_CONTEXT_H_
#define PGKEEL_SERVER_EXCHANGE_EXCHANGE_CONTEXT_H_

#include <cstdint>
#include <set>
#include <string>

#include "server/exchange/cached_plan_watch.h"
#include "server/postgres/connect/connection_string.h"
#include "server/sql/suspicion.h"
#include "server/telemetry/shared_stats.h"
#include "server/typing/typing_cache.h"

namespace pgkeel {

struct ExchangeContext {
  void NoteSchemaChange() {
    ++schema_version;
    typings.Clear();
    innocent_functions.DoubtAdded();
  }

  const Config& config;
  SharedStats& stats;
  std::uint64_t schema_version = 0;  // advances when a call may have changed the schema
  TypingCache typings;
  CachedPlanWatch cached_plan_watch;
  InnocentFunctions innocent_functions;
  // The custom settings that the database's functions name, and a stamp of those functions.
  std::set<std::string> settings_in_functions;
  std::string functions_stamp;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_EXCHANGE_CONTEXT_H_
