#include "server/front/postgres/local_answers.h"

#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr std::string_view kNoTypes("\0\0", 2);

// A transaction that has failed without ever having a connection can end without one too.
bool NeedsNoConnection(const PortClient& client, const SqlPtr& sql) {
  if (sql == nullptr) return false;
  return client.status == 'E' && sql->OnlyEndsBlock()
             ? true
             : sql->statements.empty() && IsUtf8(sql->text);
}

void Run(PortClient& client, const ClientSql& sql) {
  if (sql.statements.empty()) {
    client.stream.Write(Outgoing('I').Finish());
    return;
  }
  client.stream.Write(Outgoing('C').Text("ROLLBACK").Finish());
  client.status = 'I';
  client.portals.clear();
}

}  // namespace

bool SkipPlainEnd(std::string_view& input, std::string_view portal) {
  for (std::string_view next = TakeWholeMessage(input); !next.empty();
       next = TakeWholeMessage(input)) {
    const char type = next.front();
    if (type == 'S') return true;
    BodyReader fields(next.substr(kMessageHeadBytes));
    if ((type != 'E' && (type != 'D' || fields.Byte() != 'P')) || fields.Text() != portal) break;
  }
  return false;
}

bool AnswerQuery(PortClient& client, const ClientMessage& message) {
  if (!NeedsNoConnection(client, message.sql)) return false;
  client.statements.erase("");
  Run(client, *message.sql);
  client.SendReady({});
  return true;
}

bool AnswerParse(PortClient& client, const std::string& name, const StatementPtr& statement) {
  if (!NeedsNoConnection(client, statement->sql) || statement->types != kNoTypes ||
      (!name.empty() && client.statements.contains(name)))
    return false;
  statement->columns = "";
  client.statements[name] = statement;
  client.stream.Write(Outgoing('1').Finish());
  return true;
}

bool AnswerBind(PortClient& client, const ClientMessage& message, std::string_view portal) {
  BodyReader fields(message.body());
  fields.Text();
  const StatementPtr statement = client.Statement(StatementKey(fields.Text()));
  const std::size_t formats = fields.Int16();
  fields.Bytes(2 * formats);
  const std::size_t values = fields.Int16();
  fields.Bytes(2 * fields.Int16());
  if (statement == nullptr || !NeedsNoConnection(client, message.sql) || !fields.finished() ||
      statement->types != kNoTypes || formats > 1 || values > 0)
    return false;
  // In a failed transaction, PostgreSQL binds not even an empty statement.
  // Otherwise no connection may be asked, later in the flight, for a portal that it does not have.
  std::string_view input = client.stream.input();
  if (client.status == 'E' ? message.sql->statements.empty() : !SkipPlainEnd(input, portal))
    return false;
  client.portals[std::string(portal)] = message.sql;
  client.stream.Write(Outgoing('2').Finish());
  return true;
}

bool AnswerDescribe(PortClient& client, const ClientMessage& message, bool of_statement) {
  if (!NeedsNoConnection(client, message.sql)) return false;
  if (of_statement) {
    const StatementPtr statement =
        client.Statement(StatementKey(BodyReader(message.body().substr(1)).Text()));
    client.stream.Write(Outgoing('t').Bytes(statement->types).Finish());
  }
  client.stream.Write(Outgoing('n').Finish());
  return true;
}

bool AnswerExecute(PortClient& client, const ClientMessage& message) {
  if (!NeedsNoConnection(client, message.sql)) return false;
  Run(client, *message.sql);
  return true;
}

}  // namespace pgkeel
