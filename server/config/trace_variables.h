// OpenTelemetry's standard variables. A platform often sets them for every program that it runs, so
// one that pgkeel cannot use is a warning, and never stops the start.
#ifndef PGKEEL_SERVER_CONFIG_TRACE_VARIABLES_H_
#define PGKEEL_SERVER_CONFIG_TRACE_VARIABLES_H_

#include <string>
#include <string_view>
#include <vector>

#include "server/config/config.h"
#include "server/config/given.h"

namespace pgkeel {

TraceConfig ReadTraceVariables(const GivenValues& values, std::vector<std::string>& warnings);

// Whether pgkeel reads it. Others that start with OTEL_ may hold any secret.
bool IsTraceVariable(std::string_view name);

// The value, unless it may hold a secret.
std::string ShownTraceVariable(std::string_view name, const std::string& text);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_TRACE_VARIABLES_H_
