// The parsers of the PostgreSQL port.
#include <algorithm>
#include <string>

#include "server/access/scram.h"
#include "server/front/postgres/client_sql.h"
#include "server/front/postgres/errors.h"
#include "server/front/postgres/startup.h"
#include "server/postgres/relay/relay_connection.h"
#include "tests/fuzz/properties.h"

namespace pgkeel::fuzz {
namespace {

Task<> ReadAsClient(Loop& loop, std::string text, SqlPtr& read) {
  static const Config kConfig;
  Planning planning{.config = kConfig};
  Call call(loop, {.own = true}, Clock::now(), std::nullopt);
  const Budget budget = Budget::Longest(kConfig.time, Clock::now());
  Fallible<SqlPtr> sql = co_await ReadClientSql(planning, call, budget, std::move(text));
  if (sql.ok()) read = *sql;
}

}  // namespace

void CheckStartup(const std::string& input) {
  Fallible<Startup> startup = ReadStartup(input);
  if (!startup.ok()) {
    const std::string error = ErrorMessage(startup.failure(), Moment::kLogin);
    Holds(MessageSize(error) == error.size() && AsFatal(error) == error,
          "a refusal is one fatal error");
    Holds(std::ranges::all_of(ErrorField(error.substr(kMessageHeadBytes), 'M'),
                              [](char c) { return c >= ' ' && c <= '~'; }),
          "its text is printable ASCII");
    return;
  }
  Holds(!startup->user.empty() && !startup->database.empty(), "it has a user and a database");
  for (const auto& [name, value] : startup->settings) {
    Holds(!name.empty() && (name + value).find('\0') == std::string::npos, "a setting is text");
    Holds(std::ranges::count(startup->settings, name, &Settings::value_type::first) == 1,
          "no setting is there twice");
  }
}

// The client's two messages, each on a line.
void CheckScram(const std::string& input) {
  static const ScramSecret kSecret = DeriveScramSecret("unguessed", "salt");
  const std::size_t line = std::min(input.find('\n'), input.size());
  for (const std::string end_point : {"", "hash"}) {
    ScramExchange scram("salt", end_point, "server");
    const std::string_view mechanism = scram.Mechanisms().front();
    const absl::StatusOr<std::string> first = scram.TakeFirst(mechanism, input.substr(0, line));
    if (!first.ok()) continue;
    Holds(std::ranges::count(*first, ',') == 2, "the client adds no field to the server's message");
    Holds(end_point.empty() != input.starts_with("p="), "a channel is bound as the mechanism says");
    scram.TakeFinal(input.substr(std::min(line + 1, input.size()))).IgnoreError();
    Holds(!scram.Verify(kSecret), "nobody is let in without the password");
  }
}

// A message's body, read as each kind that the port looks into.
void CheckPortMessage(const std::string& input) {
  std::size_t bytes = 0;
  for (const std::string& cell : CellsOf(input)) bytes += cell.size();
  Holds(bytes <= input.size(), "a row's cells are within it");
  const std::string fatal = AsFatal(Outgoing('E').Bytes(input).Finish());
  Holds(ErrorField(fatal.substr(kMessageHeadBytes), 'C') == ErrorField(input, 'C'),
        "an error that is made fatal keeps its SQLSTATE");
  BodyReader fields(input);
  Outgoing again('B');
  again.Text(fields.Text());
  const std::size_t count = fields.Int16();
  again.Int16(count).Bytes(fields.Bytes(2 * count)).Int32(fields.Int32());
  again.Bytes(fields.rest());
  Holds(!fields.ok() || again.Finish().substr(kMessageHeadBytes) == input,
        "fields are written as they were read");
}

void CheckPortSql(const std::string& input) {
  const std::string text = input.substr(0, input.find('\0'));
  Loop loop;
  SqlPtr sql;
  loop.Run(ReadAsClient(loop, text, sql));
  Holds(sql != nullptr && sql->text == text, "any text can be passed on, in any encoding");
  Holds(sql->statements.empty() == SkipFiller(text).empty(),
        "only a text without a statement is taken for a ping");
}

}  // namespace pgkeel::fuzz
