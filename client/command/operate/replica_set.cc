#include "client/command/operate/replica_set.h"

#include <algorithm>
#include <utility>

#include "client/command/format/report.h"
#include "client/command/format/result_writer.h"

namespace pgkeel::command {

ReplicaSet::ReplicaSet(Client client, const CallOptions& options) : client_(std::move(client)) {
  Refresh(options);
}

void ReplicaSet::Refresh(const CallOptions& options) {
  std::vector<Client::Replica> found = client_.Replicas(options);
  for (Client::Replica& replica : found) {
    const auto known = std::ranges::find(replicas_, replica.address, &Client::Replica::address);
    if (known != replicas_.end() && known->client.ok()) replica.client = known->client;
  }
  replicas_ = std::move(found);
}

std::string ReplicaSet::Label(const Client::Replica& replica) const {
  const bool alone = std::ranges::count(replicas_, replica.name, &Client::Replica::name) == 1;
  return alone ? replica.name : replica.address;
}

ExitCode ReportReplicaFailure(const std::string& replica, v1::Failure failure, Output& err) {
  failure.set_message(replica + ": " + failure.message());
  return ReportFailure(failure, err);
}

std::string ReplicaJson(const std::string& replica, const std::string& members) {
  std::string json = R"({"replica":)";
  AppendJsonString(replica, json);
  return json + "," + members + "}";
}

}  // namespace pgkeel::command
