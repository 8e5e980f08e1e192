// Asks every replica behind the address at once.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_REPLICA_SET_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_REPLICA_SET_H_

#include <cstddef>
#include <string>
#include <thread>
#include <vector>

#include "client/command/exit_code.h"
#include "client/command/io/output.h"
#include "pgkeel/client.h"

namespace pgkeel::command {

template <typename T>
struct ReplicaAnswer {
  std::string replica;  // as the user named it, or its address if that name has several
  Expected<T> response;
};

class ReplicaSet {
 public:
  ReplicaSet(Client client, const CallOptions& options);

  // Looks the names up again. A replica that is still there keeps its connection.
  void Refresh(const CallOptions& options);

  // Calls `ask` with each replica's client and index, each on a thread of its own. A name that
  // could not be looked up gives that failure instead. The order is the same until the next
  // Refresh().
  template <typename T, typename Function>
  std::vector<ReplicaAnswer<T>> Ask(const Function& ask) const {
    std::vector<ReplicaAnswer<T>> answers;
    answers.reserve(replicas_.size());  // so that no thread's answer moves
    std::vector<std::jthread> threads;
    for (const Client::Replica& replica : replicas_) {
      const std::size_t index = answers.size();
      Expected<T>& response = answers.emplace_back(ReplicaAnswer<T>{Label(replica), T()}).response;
      if (replica.client.ok()) {
        threads.emplace_back([&, index] { response = ask(*replica.client, index); });
      } else {
        response = replica.client.failure();
      }
    }
    threads.clear();
    return answers;
  }

 private:
  std::string Label(const Client::Replica& replica) const;

  Client client_;
  std::vector<Client::Replica> replicas_;
};

ExitCode ReportReplicaFailure(const std::string& replica, v1::Failure failure, Output& err);

// Reports each failure, and returns the exit code of the first.
template <typename T>
ExitCode ReportFailures(const std::vector<ReplicaAnswer<T>>& answers, Output& err) {
  ExitCode first = ExitCode::kSuccess;
  for (const auto& [replica, response] : answers) {
    if (response.ok()) continue;
    const ExitCode code = ReportReplicaFailure(replica, response.failure(), err);
    if (first == ExitCode::kSuccess) first = code;
  }
  return first;
}

// The names of the replicas that answered.
template <typename T>
std::vector<std::string> Answerers(const std::vector<ReplicaAnswer<T>>& answers) {
  std::vector<std::string> names;
  for (const auto& [replica, response] : answers) {
    if (response.ok()) names.push_back(replica);
  }
  return names;
}

// An object with "replica" and then `members`, which are JSON already.
std::string ReplicaJson(const std::string& replica, const std::string& members);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_REPLICA_SET_H_
