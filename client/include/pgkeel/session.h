// What a connection is to other clients: steps in order, with state between them.
#ifndef PGKEEL_SESSION_H_
#define PGKEEL_SESSION_H_

#include <chrono>
#include <functional>
#include <memory>
#include <optional>
#include <stop_token>
#include <string>
#include <string_view>
#include <vector>

#include "pgkeel/expected.h"
#include "pgkeel/v1/session.pb.h"

namespace pgkeel::inline client_library {

class SessionStream;

// The functions are called on the step's thread, and must not use the session. An exception from
// one ends the session.
struct StepOptions {
  // Unset: the timeout that the session was opened with.
  std::optional<std::chrono::nanoseconds> timeout;
  // Cancels this step from any thread, and leaves the session open.
  std::stop_token stop;
  // Takes each part of a result as it arrives: the columns and the next rows, and in a statement's
  // last part the tag. The step's results then have no rows. False cancels the step.
  std::function<bool(const v1::Result& part)> on_rows;
  // Gives the next bytes of a COPY FROM STDIN, and none at its end. A failure cancels the step,
  // which then has that failure's code and words.
  std::function<Expected<std::string>()> copy_from;
  // Takes the next bytes of a COPY TO STDOUT. False cancels the step.
  std::function<bool(std::string_view bytes)> copy_to;
  // A W3C trace context, in place of the one that the session was opened with.
  std::string traceparent;
};

// It holds one of the service's connections only in a transaction or while it is pinned. A session
// that holds nothing moves to another replica unseen. One that loses its state is no longer open(),
// and every later step fails. For one thread at a time; it may outlive its Client.
class Session {
 public:
  Session(Session&& other) noexcept;
  Session& operator=(Session&& other) noexcept;
  ~Session();

  // Any one statement: BEGIN, SET and COPY too.
  Expected<v1::Result> Execute(v1::Statement statement, const StepOptions& options = {});

  // Several in one round trip. Outside a transaction they share one. A failure has the index.
  Expected<std::vector<v1::Result>> ExecuteMany(std::vector<v1::Statement> statements,
                                                const StepOptions& options = {});

  // The same for a text of any number of statements, which take no parameters.
  Expected<std::vector<v1::Result>> ExecuteScript(std::string script,
                                                  const StepOptions& options = {});

  // Keeps one connection until DISCARD ALL, for state that the service cannot see.
  Expected<void> Pin(const StepOptions& options = {});

  // Ends the session, which rolls back an open transaction, and waits until the service has taken
  // its connection back. Destruction does the same without waiting.
  void Close();

  // As of the end of the last step.
  bool open() const;
  bool pinned() const;
  bool carried() const;  // it has settings, which the service sets on each connection that it uses
  v1::TransactionState transaction() const;

 private:
  friend class Client;

  explicit Session(std::unique_ptr<SessionStream> stream);

  std::unique_ptr<SessionStream> stream_;
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_SESSION_H_
