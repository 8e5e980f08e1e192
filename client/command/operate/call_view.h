// The calls of several replicas as rows.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_CALL_VIEW_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_CALL_VIEW_H_

#include <cstdint>
#include <string>
#include <vector>

#include "pgkeel/v1/admin_service.pb.h"
#include "pgkeel/v1/statement.pb.h"

namespace pgkeel::command {

struct ReplicaCall {
  std::string replica;
  v1::CallReport call;
};

// Those with a connection first, and within each group the oldest first.
void SortCalls(std::vector<ReplicaCall>& calls);

// Every field, always in the same columns, for CSV and JSON.
v1::Result CallRecords(const std::vector<ReplicaCall>& calls);

enum class CallDetail : std::uint8_t { kBrief, kFull };

// For people. It leaves out the columns in which no call has anything.
v1::Result CallTable(const std::vector<ReplicaCall>& calls, CallDetail detail);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_CALL_VIEW_H_
