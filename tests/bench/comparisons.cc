// pgkeel beside PgBouncer and PostgreSQL itself.
#include <fmt/format.h>

#include <cstdlib>
#include <stdexcept>

#include "tests/bench/delay_line.h"
#include "tests/bench/multiplex_load.h"
#include "tests/bench/parts.h"
#include "tests/bench/pgbench.h"
#include "tests/bench/race.h"
#include "tests/bench/session_load.h"
#include "tests/bench/streams.h"
#include "tests/bench/workloads.h"
#include "tests/support/pooler.h"

namespace pgkeel::test {
namespace {

constexpr int kBatchSize = 100;
constexpr int kManyCallers = 64;

// PgBouncer and pgkeel, each with a pool of its own on one database.
class Field {
 public:
  Field(Rig& rig, const std::string& database, int port, const std::string& pooler_tuning = "",
        Variables settings = {})
      : rig_(rig),
        pooler_(pooler_tuning.empty() ? Pooler(port, kPoolSize) : Pooler(port, pooler_tuning)),
        server_(rig.StartServerLike(OnDatabase(std::move(settings), rig, database, port))),
        direct_url_(rig.cluster().Url({.database = database, .port = port})),
        pooler_url_(rig.cluster().Url({.database = database, .port = pooler_.port()})) {}
  explicit Field(Rig& rig) : Field(rig, "postgres", rig.cluster().port()) {}

  bool PreparedWorks() const { return KeepsPreparedStatements(pooler_url_); }

  void SetRoundLength(std::chrono::seconds length) { round_length_ = length; }

  template <typename AnyWork>
  Contender Pgkeel(const std::string& name, AnyWork work, int callers, double units = 1) const {
    const auto run = [=, this](bool warming_up) {
      return Drive(server_, work, {.callers = callers, .length = Length(warming_up)});
    };
    return {name, &server_.process(), run, units};
  }

  Contender Library(const std::string& name, Run (*select)(const Client&, int, Seconds),
                    int callers) const {
    const auto run = [=, this, client = Client(rig_.OptionsFor(server_))](bool warming_up) {
      return select(client, callers, Length(warming_up));
    };
    return {name, &server_.process(), run};
  }

  Contender Stub(const std::string& name, Run (*select)(const Server&, int, Seconds),
                 int callers) const {
    const auto run = [=, this](bool warming_up) {
      return select(server_, callers, Length(warming_up));
    };
    return {name, &server_.process(), run};
  }

  Contender PgBouncer(const std::string& name, const Script& script, const std::string& mode,
                      int callers, double units = 1) const {
    return {name + ":" + mode, &pooler_.process(), Runner({pooler_url_, mode, callers}, script),
            units};
  }

  Contender Direct(const std::string& name, const Script& script, int callers,
                   double units = 1) const {
    return {name, nullptr, Runner({direct_url_, "prepared", callers}, script), units};
  }

 private:
  static Variables OnDatabase(Variables settings, Rig& rig, const std::string& database, int port) {
    settings["DATABASE_URL"] = rig.cluster().Url({.database = database, .port = port});
    return settings;
  }

  std::chrono::seconds Length(bool warming_up) const { return warming_up ? 1s : round_length_; }

  std::function<Run(bool)> Runner(const Pgbench& pgbench, const Script& script) const {
    return [=, this](bool warming_up) {
      return RunScript(pgbench, warming_up ? script.checking : script.timed, Length(warming_up));
    };
  }

  const Rig& rig_;
  std::chrono::seconds round_length_ = rig_.round_length();
  Pooler pooler_;
  Server server_;
  std::string direct_url_;
  std::string pooler_url_;
};

// Point selects through PgBouncer. The extended mode is the prepared one with more work to do.
void EnterPgBouncer(const Field& field, bool prepared, int callers,
                    std::vector<Contender>& contenders) {
  for (const char* mode : {"simple", prepared ? "prepared" : "extended"}) {
    contenders.push_back(field.PgBouncer("pgbouncer", PointSelectScript(), mode, callers));
  }
}

void ComparePointSelects(int callers, Rig& rig, Report& report) {
  const std::string work = "query_" + std::to_string(callers);
  const Field field(rig);
  std::vector<Contender> contenders = {field.Pgkeel("pgkeel", PointSelect(), callers)};
  EnterPgBouncer(field, field.PreparedWorks(), callers, contenders);
  contenders.push_back(field.Direct("direct", PointSelectScript(), callers));
  Race(rig, work, contenders, {{work, "pgbouncer", {.at_least = 0.45, .goal = 0.7}}}, report);
}

void CompareMultiplexed(Rig& rig, Report& report) {
  const Field field(rig);
  std::vector<Contender> contenders = {
      field.Library("pgkeel", SelectThroughLibrary, kManyCallers),
      field.Library("one_thread", SelectWithPendingCalls, kManyCallers),
      field.Stub("multiplex_stub", SelectOnMultiplexStub, kManyCallers)};
  EnterPgBouncer(field, field.PreparedWorks(), kManyCallers, contenders);
  Race(rig, "multiplex_64", contenders,
       {{"multiplex_64", "pgbouncer", {.at_least = 0.85, .goal = 1.2}},
        {.name = "multiplex_64_one_thread", .against = "pgbouncer", .of = "one_thread"},
        {.name = "multiplex_64_stub", .against = "pgbouncer", .of = "multiplex_stub"}},
       report);
}

// Against a PgBouncer that also limits each statement's time and resets the session after it.
void CompareSameJob(Rig& rig, Report& report) {
  const Field field(rig, "postgres", rig.cluster().port(), ResettingTuning());
  Race(rig, "query_64_same_job",
       {field.Pgkeel("pgkeel", PointSelect(), kManyCallers),
        field.PgBouncer("pgbouncer", SelectBeforeResetScript(/*joined=*/true), "simple",
                        kManyCallers),
        field.PgBouncer("pgbouncer", SelectBeforeResetScript(/*joined=*/false), "extended",
                        kManyCallers)},
       {{"query_64_same_job", "pgbouncer", {.at_least = 1, .goal = 1.3}}}, report);
}

void CompareFullCache(Rig& rig, Report& report) {
  Field field(rig);
  Field crowded(rig);
  // A cache is dropped every 5 s, at work or not. So in a shorter round, followed by the other's,
  // it would be filled more often for each call than under a steady load.
  field.SetRoundLength(5s);
  crowded.SetRoundLength(5s);
  // Both format their text for each call, so that only the server's work differs.
  Race(rig, "full_statement_cache",
       {crowded.Pgkeel("pgkeel", PointSelectInTurns(100), kManyCallers),
        field.Pgkeel("one_text", PointSelectInTurns(1), kManyCallers)},
       {{"full_statement_cache", "one_text", {.at_least = 0.95}}}, report);
}

// What a busy Query's time is made of, and what a full statement cache adds.
void CompareCosts(Rig& rig, Report& report) {
  const Field field(rig);
  const Field crowded(rig);
  std::vector<Contender> contenders = {
      field.Pgkeel("pgkeel", PointSelect(), kManyCallers),
      crowded.Pgkeel("pgkeel_100_texts", PointSelectInTurns(100), kManyCallers),
      field.Pgkeel("grpc_alone", HealthCall(), kManyCallers),
      field.Direct("flight_alone", FlightScript(), kPoolSize),
      field.Direct("select_alone", PointSelectScript(), kPoolSize)};
  EnterPgBouncer(field, field.PreparedWorks(), kManyCallers, contenders);
  Race(rig, "costs", contenders, {}, report);
}

// What discarding plans adds to a busy Query, and what a synchronous standby adds to one that
// reads.
void ComparePlans(Rig& rig, Report& report) {
  const Field field(rig);
  Sql session = rig.cluster().Connect();
  const auto name_standby = [&session](const std::string& name) {
    session.Exec("ALTER SYSTEM SET synchronous_standby_names = '" + name + "'");
    session.Exec("SELECT pg_reload_conf()");
  };
  Contender with_standby = field.Pgkeel("standby", PointSelect(), kManyCallers);
  with_standby.run = [&, select = with_standby.run](bool warming_up) {
    name_standby("absent");  // a read does not wait for it
    Run run = select(warming_up);
    name_standby("");
    return run;
  };
  Race(rig, "plans",
       {field.Pgkeel("pgkeel", PointSelect(), kManyCallers),
        field.Pgkeel("one_tenant", PointSelectAsTenants(1), kManyCallers),
        field.Pgkeel("many_tenants", PointSelectAsTenants(1000), kManyCallers),
        field.Pgkeel("function", PointSelectInFunction(rig.cluster().Connect()), kManyCallers),
        with_standby},
       {}, report);
}

void CompareBatches(Rig& rig, Report& report) {
  const Field field(rig);
  const bool prepared = field.PreparedWorks();
  const Script pipelined = PipelinedSelectsScript(kBatchSize);
  std::vector<Contender> contenders = {
      field.Pgkeel("pgkeel", PointSelects(kBatchSize), 1, kBatchSize)};
  EnterPgBouncer(field, prepared, 1, contenders);
  // The simple protocol cannot be pipelined.
  contenders.push_back(field.PgBouncer("pgbouncer_pipelined", pipelined,
                                       prepared ? "prepared" : "extended", 1, kBatchSize));
  contenders.push_back(field.Direct("direct_pipelined", pipelined, 1, kBatchSize));
  Race(rig, "batch_100", contenders,
       {{"batch_100", "pgbouncer", {.at_least = 8, .goal = 13}},
        {"batch_100_to_pgbouncer_pipelined", "pgbouncer_pipelined"},
        {"batch_100_to_direct_pipelined", "direct_pipelined"}},
       report);
}

void CompareStreams(Rig& rig, Report& report) {
  const Server server = rig.StartServer();
  const Sql session = rig.cluster().Connect();
  Race(rig, "stream_rows",
       {{"pgkeel", &server.process(),
         Repeated(rig, [&] { return StreamThroughPgkeel(server, kAccounts); }), kAccounts},
        {"direct", nullptr, Repeated(rig, [&] { return StreamDirect(session, kAccounts); }),
         kAccounts}},
       {{"stream_rows", "direct", {.at_least = 0.7}}}, report);
}

void ComparePackedStreams(Rig& rig, Report& report) {
  const Server server = rig.StartServer();
  const Client client(rig.OptionsFor(server));
  const Sql session = rig.cluster().Connect();
  Race(rig, "stream_packed",
       {{"pgkeel", &server.process(),
         Repeated(rig, [&] { return StreamThroughLibrary(client, kAccounts); }), kAccounts},
        {"direct", nullptr, Repeated(rig, [&] { return StreamDirect(session, kAccounts); }),
         kAccounts}},
       {{"stream_packed", "direct", {.at_least = 0.7, .goal = 1}}}, report);
}

// With a millisecond added to each round trip to the database, against clients that limit their
// statements' time as pgkeel does.
template <typename AnyWork>
std::vector<Contender> DelayedContenders(const Field& field, AnyWork work, Script (*script)(bool)) {
  return {field.Pgkeel("pgkeel", std::move(work), 1),
          field.PgBouncer("pgbouncer", script(/*joined=*/false), "simple", 1),
          field.PgBouncer("pgbouncer_one_text", script(/*joined=*/true), "simple", 1)};
}

std::vector<Ratio> DelayedRatios(const std::string& work) {
  return {{work, "pgbouncer"}, {work + "_to_one_text", "pgbouncer_one_text"}};
}

void CompareDelayedQueries(Rig& rig, Report& report) {
  const DelayLine line(rig.cluster().port(), 1ms);
  const Field field(rig, "postgres", line.port());
  Race(rig, "delayed_query", DelayedContenders(field, PointSelect(), LimitedSelectScript),
       DelayedRatios("delayed_query"), report);
}

void CompareDelayedTransfers(Rig& rig, Report& report) {
  const std::string database = rig.cluster().CreateDatabase();
  CreateTables(rig.cluster().Url({.database = database}), kScale);
  const DelayLine line(rig.cluster().port(), 1ms);
  const Field field(rig, database, line.port());

  std::vector<Contender> contenders = DelayedContenders(field, Transfer(), LimitedTransferScript);
  double transfers = 0;
  CountCalls(contenders, transfers);
  Race(rig, "delayed_tpcb", contenders, DelayedRatios("delayed_tpcb"), report);
  CheckTransfers(rig.cluster().Url({.database = database}), transfers);
}

// The selects of query_64 and multiplex_64, for callers that are spared the reset.
void CompareStateless(Rig& rig, Report& report) {
  const Field field(rig, "postgres", rig.cluster().port(), "", rig.Stateless());
  std::vector<Contender> contenders = {
      field.Pgkeel("pgkeel", PointSelect(), kManyCallers),
      field.Library("multiplex", SelectThroughLibrary, kManyCallers),
      field.Stub("multiplex_stub", SelectOnMultiplexStub, kManyCallers)};
  EnterPgBouncer(field, field.PreparedWorks(), kManyCallers, contenders);
  Race(rig, "stateless", contenders,
       {{"query_64_stateless", "pgbouncer"},
        {.name = "multiplex_64_stateless", .against = "pgbouncer", .of = "multiplex"},
        {.name = "multiplex_64_stub_stateless", .against = "pgbouncer", .of = "multiplex_stub"}},
       report);
}

void CompareSessions(Rig& rig, Report& report) {
  const Field field(rig);
  Race(rig, "session_64",
       {field.Stub("pgkeel", SelectOnSessions, kManyCallers),
        field.Pgkeel("query", PointSelect(), kManyCallers)},
       {{"session_64", "query", {.at_least = 0.9, .goal = 1.3}}}, report);
}

void CompareWithReleased(Rig& rig, Report& report) {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): nothing changes the environment
  const char* binary = std::getenv("PGKEEL_TEST_RELEASED_SERVER");
  if (binary == nullptr) throw std::runtime_error("PGKEEL_TEST_RELEASED_SERVER is not set");
  const Server now = rig.StartServer();
  const Server released = rig.StartServerLike({}, binary);
  // The two differ by less than a shared host's speed does from one second to the next.
  constexpr int kParts = 9;
  const auto selects_on = [&](const Server& server) {
    return [&](bool warming_up) {
      const Seconds length = warming_up ? 1s : Seconds(rig.round_length()) / kParts;
      return Drive(server, PointSelect(), {.callers = kManyCallers, .length = length});
    };
  };
  Race(rig, "query_64_to_released",
       {{"pgkeel", &now.process(), selects_on(now)},
        {"released", &released.process(), selects_on(released)}},
       {{"query_64_to_released", "released", {.at_least = 1.05, .goal = 1.3}}}, report, kParts);
}

}  // namespace

std::vector<Part> Comparisons() {
  return {{"query_1", std::bind_front(ComparePointSelects, 1)},
          {"query_64", std::bind_front(ComparePointSelects, kManyCallers)},
          {"multiplex_64", CompareMultiplexed},
          {"query_64_same_job", CompareSameJob},
          {"query_64_to_released", CompareWithReleased},
          {"session_64", CompareSessions},
          {"stateless", CompareStateless},
          {"full_statement_cache", CompareFullCache},
          {"batch_100", CompareBatches},
          {"stream_rows", CompareStreams},
          {"stream_packed", ComparePackedStreams},
          {"delayed_query", CompareDelayedQueries},
          {"delayed_tpcb", CompareDelayedTransfers},
          {"costs", CompareCosts, /*slow=*/true},
          {"plans", ComparePlans, /*slow=*/true}};
}

}  // namespace pgkeel::test
