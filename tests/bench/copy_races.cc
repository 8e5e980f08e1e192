// The million accounts through COPY in each direction, beside libpq's own COPY.
#include <libpq-fe.h>

#include <functional>
#include <stdexcept>
#include <string>
#include <string_view>

#include "tests/bench/parts.h"
#include "tests/bench/race.h"
#include "tests/bench/workloads.h"
#include "tests/support/copy_calls.h"

namespace pgkeel::test {
namespace {

constexpr std::size_t kLoadPartBytes = 250'000;
constexpr const char* kLoadAccounts = "COPY loaded FROM STDIN";
constexpr const char* kExportAccounts = "COPY pgbench_accounts TO STDOUT";

bool CopiedEveryAccount(PGconn* connection) {
  bool all = false;
  while (PGresult* result = PQgetResult(connection)) {
    all = PQcmdTuples(result) == std::to_string(kAccounts);
    PQclear(result);
  }
  return all;
}

template <typename Take>
bool ExportAccountsDirect(const Sql& session, Take take) {
  PQclear(PQexec(session.handle(), kExportAccounts));
  char* row = nullptr;
  for (int size = 0; (size = PQgetCopyData(session.handle(), &row, 0)) > 0; PQfreemem(row)) {
    take(std::string_view(row, size));
  }
  return CopiedEveryAccount(session.handle());
}

std::string AccountsAsText(const Sql& session) {
  std::string text;
  if (!ExportAccountsDirect(session, [&](std::string_view row) { text += row; }))
    throw std::runtime_error("the accounts could not be exported");
  return text;
}

Run TimeCopy(const std::function<bool()>& copy) {
  const Stopwatch watch;
  if (!copy()) throw std::runtime_error("a COPY did not copy every row as it was");
  return OneCall(watch.Elapsed());
}

bool LoadWithLibpq(const Sql& session, std::string_view text) {
  PQclear(PQexec(session.handle(), kLoadAccounts));
  for (std::size_t at = 0; at < text.size(); at += kLoadPartBytes) {
    const std::string_view part = text.substr(at, kLoadPartBytes);
    PQputCopyData(session.handle(), part.data(), static_cast<int>(part.size()));
  }
  return PQputCopyEnd(session.handle(), nullptr) == 1 && CopiedEveryAccount(session.handle());
}

void CompareLoads(bool on_port, Rig& rig, Report& report) {
  const std::string work = on_port ? "port_copy" : "copy_in";
  const Server server = rig.StartServerWithPort({}, /*tls_allowed=*/true);
  Sql session = rig.cluster().Connect();
  const std::string text = AccountsAsText(session);
  session.Exec("CREATE UNLOGGED TABLE loaded (LIKE pgbench_accounts)");

  const auto through_pgkeel = [&] {
    if (on_port) return LoadWithLibpq(Sql(rig.PortUrl(server)), text);
    CopyInCall load(server, kLoadAccounts);
    v1::CopyInRequest part;
    for (std::size_t at = 0; at < text.size(); at += kLoadPartBytes) {
      part.mutable_data()->assign(text, at, kLoadPartBytes);
      load.Send(part);
    }
    return load.Commit().response.rows_affected() == kAccounts;
  };
  const auto direct = [&] { return LoadWithLibpq(session, text); };
  // Every load's count is checked, and after the warm-up its rows too.
  const auto loading = [&](const std::function<bool()>& load) {
    const auto run = Repeated(rig, [&session, load] {
      session.Exec("TRUNCATE loaded");
      return TimeCopy(load);
    });
    return [&session, run](bool warming_up) {
      Run all = run(warming_up);
      if (warming_up &&
          session.Number("SELECT count(DISTINCT aid) FROM loaded NATURAL JOIN pgbench_accounts") !=
              kAccounts)
        throw std::runtime_error("the loaded rows are not the accounts");
      return all;
    };
  };
  Race(rig, work,
       {{"pgkeel", &server.process(), loading(through_pgkeel), kAccounts},
        {"direct", nullptr, loading(direct), kAccounts}},
       {{work, "direct", {.at_least = on_port ? 0.7 : 0.8, .goal = 1}}}, report);
  session.Exec("DROP TABLE loaded");
}

// Compares every byte, however they are cut.
class TextCheck {
 public:
  explicit TextCheck(std::string_view expected) : rest_(expected) {}

  void Add(std::string_view data) {
    right_ = right_ && rest_.starts_with(data);
    if (right_) rest_.remove_prefix(data.size());
  }
  bool whole() const { return right_ && rest_.empty(); }

 private:
  std::string_view rest_;
  bool right_ = true;
};

void CompareExports(Rig& rig, Report& report) {
  const Server server = rig.StartServer();
  const Sql session = rig.cluster().Connect();
  const std::string text = AccountsAsText(session);

  const auto through_pgkeel = [&] {
    TextCheck check(text);
    CopyOutCall dump(server, kExportAccounts);
    while (const auto message = dump.Next()) check.Add(message->data());
    return dump.Finish().ok() && check.whole();
  };
  const auto direct = [&] {
    TextCheck check(text);
    return ExportAccountsDirect(session, [&](std::string_view row) { check.Add(row); }) &&
           check.whole();
  };
  Race(rig, "copy_out",
       {{"pgkeel", &server.process(), Repeated(rig, [&] { return TimeCopy(through_pgkeel); }),
         kAccounts},
        {"direct", nullptr, Repeated(rig, [&] { return TimeCopy(direct); }), kAccounts}},
       {{"copy_out", "direct", {.at_least = 0.7, .goal = 1}}}, report);
}

}  // namespace

std::vector<Part> CopyRaces() {
  return {{"copy_in", std::bind_front(CompareLoads, /*on_port=*/false)},
          {"copy_out", CompareExports},
          {"port_copy", std::bind_front(CompareLoads, /*on_port=*/true)}};
}

}  // namespace pgkeel::test
