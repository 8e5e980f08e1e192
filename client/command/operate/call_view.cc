#include "client/command/operate/call_view.h"

#include <algorithm>
#include <set>
#include <utility>

#include "client/command/format/listing.h"
#include "client/command/format/report.h"
#include "pgkeel/failure.h"

namespace pgkeel::command {
namespace {

enum class CallReader : std::uint8_t { kPerson, kProgram };

std::string PinnedBy(const v1::CallReport& call) {
  std::string text;
  for (const std::string& reason : call.pin_reasons()) text += (text.empty() ? "" : ", ") + reason;
  return call.pin_avoidable() ? text + " (try pinning=when_needed)" : text;
}

std::vector<ListingColumn<ReplicaCall>> CallColumns(CallReader reader) {
  const bool person = reader == CallReader::kPerson;
  const v1::Value none = person ? ToValue("") : Null();
  const auto time = [person](const google::protobuf::Duration& duration) {
    return person ? ToValue(ShownDuration(duration)) : Decimal(Seconds(duration), 6);
  };
  const TypeOid time_type = person ? TypeOid::kText : TypeOid::kNumeric;
  const std::string unit = person ? "" : "_seconds";
  using Row = const ReplicaCall&;
  return {
      {"replica", [](Row row) { return ToValue(row.replica); }},
      // As text, since a reader that holds numbers as doubles would round it.
      {"id", [](Row row) { return ToValue(std::to_string(row.call.id())); }},
      {"caller", [](Row row) { return ToValue(row.call.caller()); }},
      {"peer", [](Row row) { return ToValue(row.call.peer()); }},
      {"rpc", [](Row row) { return ToValue(row.call.rpc()); }},
      {"request_id", [](Row row) { return ToValue(row.call.request_id()); }},
      {"trace_id", [](Row row) { return ToValue(row.call.trace_id()); }},
      {"state", [](Row row) { return ToValue(Name(row.call.state())); }},
      {"age" + unit, [=](Row row) { return time(row.call.age()); }, time_type},
      {"time_left" + unit,
       [=](Row row) { return row.call.has_time_left() ? time(row.call.time_left()) : none; },
       time_type},
      {"backend_pid",
       [=](Row row) {
         return row.call.backend_pid() != 0 ? ToValue(row.call.backend_pid()) : none;
       }},
      {"pinned_by", [](Row row) { return ToValue(PinnedBy(row.call)); }},
      {"sql", [](Row row) { return ToValue(row.call.sql()); }},
  };
}

}  // namespace

void SortCalls(std::vector<ReplicaCall>& calls) {
  std::ranges::stable_sort(calls, {}, [](const ReplicaCall& row) {
    return std::pair(row.call.state() == v1::CALL_STATE_WAITING, -Seconds(row.call.age()));
  });
}

v1::Result CallRecords(const std::vector<ReplicaCall>& calls) {
  return MakeListing(CallColumns(CallReader::kProgram), calls);
}

v1::Result CallTable(const std::vector<ReplicaCall>& calls, CallDetail detail) {
  const std::set<std::string> brief = {"replica", "id", "caller", "state", "age", "sql"};
  std::vector<ListingColumn<ReplicaCall>> columns = CallColumns(CallReader::kPerson);
  std::erase_if(columns, [&](const ListingColumn<ReplicaCall>& column) {
    return detail == CallDetail::kBrief && !brief.contains(column.name);
  });
  DropBlankColumns(columns, calls);
  return MakeListing(columns, calls);
}

}  // namespace pgkeel::command
