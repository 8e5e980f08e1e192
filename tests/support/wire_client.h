// A client that speaks PostgreSQL's protocol message by message. It shares no code with the server.
#ifndef PGKEEL_TESTS_SUPPORT_WIRE_CLIENT_H_
#define PGKEEL_TESTS_SUPPORT_WIRE_CLIENT_H_

#include <cstdint>
#include <map>
#include <optional>
#include <ostream>
#include <string>
#include <vector>

#include "pgkeel/v1/failure.pb.h"
#include "tests/support/eventually.h"
#include "tests/support/loopback.h"

namespace pgkeel::test {

namespace wire_message {

std::string Int16(int number);
std::string Int32(std::size_t number);
std::string Typed(char type, const std::string& body);
std::string Opening(const std::string& body);

std::string Startup(const std::map<std::string, std::string>& parameters,
                    std::uint32_t version = 3 << 16);
std::string Simple(const std::string& sql);
std::string Parse(const std::string& name, const std::string& sql,
                  const std::vector<std::uint32_t>& types = {});
std::string Bind(const std::string& portal, const std::string& statement,
                 const std::vector<std::string>& values = {},
                 const std::vector<int>& result_formats = {});
std::string Describe(char kind, const std::string& name);
std::string Execute(const std::string& portal, int rows = 0);
std::string Close(char kind, const std::string& name);
std::string Sync();
std::string Flush();
// Parse, Bind and Execute, all unnamed.
std::string Extended(const std::string& sql, const std::vector<std::string>& values = {});

}  // namespace wire_message

struct WireMessage {
  bool operator==(const WireMessage&) const = default;

  std::string Field(char code) const;  // of an error or a notice

  char type = 0;  // zero once the connection has closed, and '?' after silence
  std::string body;
};

std::ostream& operator<<(std::ostream& stream, const WireMessage& message);

// All that came up to a ReadyForQuery, or the end of the connection.
struct WireAnswer {
  bool ok() const { return status != 0 && sqlstate.empty(); }
  // The first cell of the last row, or else the last tag, or else the whole answer.
  std::string Text() const;
  // What it tells a client of the write that it would have committed.
  v1::Outcome outcome() const;

  std::vector<WireMessage> messages;
  std::string sqlstate;  // these two, of the first error
  std::string error;
  char status = 0;
};

std::ostream& operator<<(std::ostream& stream, const WireAnswer& answer);

class WireClient {
 public:
  explicit WireClient(int port);
  // Also logs in, where that needs no password, and throws if that fails.
  WireClient(int port, const std::map<std::string, std::string>& parameters);

  // Logs in, on a client that has not tried to.
  WireAnswer LogIn(const std::map<std::string, std::string>& parameters) {
    return Exchange(wire_message::Startup(parameters));
  }
  // False if the connection has closed, or takes nothing for `bound`.
  bool Send(const std::string& bytes, std::chrono::nanoseconds bound = kPatience);
  std::string Receive(std::size_t count, std::chrono::nanoseconds bound = kPatience);
  WireMessage Next(std::chrono::nanoseconds bound = kPatience);
  WireAnswer Await();
  WireAnswer Exchange(const std::string& bytes);
  WireAnswer Run(const std::string& sql) { return Exchange(wire_message::Simple(sql)); }
  std::string Text(const std::string& sql) { return Run(sql).Text(); }
  // Returns once the server has closed the request's connection.
  void Cancel() const;
  void Hangup() { socket_.Close(); }

  const std::map<std::string, std::string>& reported() const { return reported_; }
  const std::string& key() const { return key_; }  // the body of BackendKeyData

 private:
  bool Fill(std::size_t count, std::chrono::nanoseconds bound);

  int port_;
  Descriptor socket_;
  std::string input_;
  std::size_t taken_ = 0;
  bool closed_ = false;
  std::map<std::string, std::string> reported_;
  std::string key_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_WIRE_CLIENT_H_
