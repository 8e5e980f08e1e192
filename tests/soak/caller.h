// One caller of the soak test, which makes every kind of call, well and badly.
#ifndef PGKEEL_TESTS_SOAK_CALLER_H_
#define PGKEEL_TESTS_SOAK_CALLER_H_

#include <cstdint>
#include <map>
#include <memory>
#include <random>
#include <stop_token>
#include <string>
#include <utility>

#include "tests/support/calls.h"
#include "tests/support/listen_call.h"
#include "tests/support/multiplex_stream.h"
#include "tests/support/server.h"
#include "tests/support/session_call.h"
#include "tests/support/wire_client.h"

namespace pgkeel::test {

inline constexpr const char* kSoakSchema = R"(
  CREATE TABLE items AS SELECT id, md5(id::text) AS name, 100 AS stock FROM generate_series(0, 9999) id;
  ALTER TABLE items ADD PRIMARY KEY (id);
  CREATE TABLE payments (caller int, n int);
  CREATE FUNCTION litter() RETURNS int LANGUAGE plpgsql AS $$BEGIN
    PERFORM set_config('app.left', 'behind', false), pg_advisory_lock_shared(1);
    EXECUTE 'PREPARE left_behind AS SELECT 1';
    RETURN 1;
  END$$)";

class SoakCaller {
 public:
  SoakCaller(const Server& server, std::string database, int number)
      : server_(server), database_(std::move(database)), number_(number), random_(number + 1) {}

  // A wrong answer fails the test, and ends this.
  void Run(const std::stop_token& stop);

  // How many calls ended in each way.
  const std::map<std::string, std::int64_t>& endings() const { return endings_; }
  // Each was acknowledged, and so must be in the table once.
  int payments() const { return payments_; }

 private:
  int Below(int bound) { return static_cast<int>(random_() % bound); }
  // Whether the call succeeded. It may fail as in an outage, or with `expected`.
  bool Note(const grpc::Status& status, v1::FailureCode expected = v1::FAILURE_CODE_UNSPECIFIED);
  template <typename AnyAnswer>  // of a step or a multiplexed call
  bool Note(const AnyAnswer& answer, v1::FailureCode expected = v1::FAILURE_CODE_UNSPECIFIED);
  void NoteFailure(v1::FailureCode code, v1::FailureCode expected, const std::string& message);

  void Read();
  void Misbehave();
  void Cancel();
  void SendBatch();
  void ReadStream();
  void MoveStock();
  void Pay();
  void UseSession();
  bool WorkIn(SessionCall& session);  // false if it may still hold something
  void Multiplex();
  void Copy();
  void Subscribe();
  void Unsubscribe();  // once its stream has ended
  void Observe();
  void UsePort();

  const Server& server_;
  std::string database_;
  int number_;
  std::mt19937 random_;
  std::map<std::string, std::int64_t> endings_;
  int payments_ = 0;
  std::unique_ptr<SessionCall> session_;
  std::unique_ptr<MultiplexStream> multiplexed_;
  std::unique_ptr<ListenCall> subscription_;
  std::unique_ptr<WireClient> client_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SOAK_CALLER_H_
