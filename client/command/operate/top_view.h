// One sample of top, as text or JSON. Everything returned is printable.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_TOP_VIEW_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_TOP_VIEW_H_

#include <cstddef>
#include <string>
#include <vector>

#include "client/command/io/output.h"
#include "client/command/operate/call_view.h"
#include "client/command/operate/replica_set.h"
#include "client/command/operate/statement_totals.h"

namespace pgkeel::command {

struct ReplicaActivity {
  v1::HealthResponse health;
  v1::ListCallsResponse calls;
  StatementSample statements;
};

struct TopSample {
  std::vector<ReplicaAnswer<ReplicaActivity>> replicas;
  std::vector<StatementTotal> statements;
  std::vector<ReplicaCall> calls;
};

// In these, `max_statements` is 0 if the user gave none.
std::string TopText(const TopSample& sample, std::size_t max_statements);
// Shares the lines of `room` between the statements and the calls.
std::string TopScreen(const TopSample& sample, std::size_t max_statements, Output::Size room);
// One line, with its end.
std::string TopJson(const TopSample& sample, std::size_t max_statements);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_TOP_VIEW_H_
