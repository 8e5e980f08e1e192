// pgkeel beside PgBouncer and PostgreSQL itself.
#include <stdexcept>

#include "tests/bench/delay_line.h"
#include "tests/bench/parts.h"
#include "tests/bench/pgbench.h"
#include "tests/bench/race.h"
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
  Field(Rig& rig, const std::string& database, int port)
      : rig_(rig),
        pooler_(port, kPoolSize),
        server_(rig.ServerSettings(database, port)),
        direct_url_(rig.cluster().Url({.database = database, .port = port})),
        pooler_url_(rig.cluster().Url({.database = database, .port = pooler_.port()})) {}
  explicit Field(Rig& rig) : Field(rig, "postgres", rig.cluster().port()) {}

  // A prepared statement can work by luck on a PgBouncer that does not track them, unless there
  // are more callers than connections.
  bool PreparedWorks() const {
    try {
      RunScript({pooler_url_, "prepared", 2 * kPoolSize}, PointSelectScript().timed, 1s);
      return true;
    } catch (const std::runtime_error&) {
      return false;
    }
  }

  template <typename AnyWork>
  Contender Pgkeel(const std::string& name, AnyWork work, int callers, double units = 1) const {
    const auto run = [=, this](bool warming_up) {
      return Drive(server_, work, {.callers = callers, .length = Length(warming_up)});
    };
    return {name, &server_.process(), run, units};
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
  std::chrono::seconds Length(bool warming_up) const {
    return warming_up ? 1s : rig_.round_length();
  }

  std::function<Run(bool)> Runner(const Pgbench& pgbench, const Script& script) const {
    return [=, this](bool warming_up) {
      return RunScript(pgbench, warming_up ? script.checking : script.timed, Length(warming_up));
    };
  }

  const Rig& rig_;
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

void ComparePointSelects(int callers, double at_least, Rig& rig, Report& report) {
  const std::string work = "query_" + std::to_string(callers);
  const Field field(rig);
  std::vector<Contender> contenders = {field.Pgkeel("pgkeel", PointSelect(), callers)};
  EnterPgBouncer(field, field.PreparedWorks(), callers, contenders);
  contenders.push_back(field.Direct("direct", PointSelectScript(), callers));
  Race(rig, work, contenders, {{work, "pgbouncer", at_least}}, report);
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
       {{"batch_100", "pgbouncer", 5},
        {"batch_100_to_pgbouncer_pipelined", "pgbouncer_pipelined"},
        {"batch_100_to_direct_pipelined", "direct_pipelined"}},
       report);
}

void CompareStreams(Rig& rig, Report& report) {
  const Server server(rig.ServerSettings());
  const Sql session = rig.cluster().Connect();
  // One stream is over too quickly to time well.
  const auto repeated = [&rig](const std::function<Run()>& stream) {
    return [&rig, stream](bool warming_up) {
      Run all;
      while (all.elapsed < (warming_up ? 1s : rig.round_length())) {
        const Run one = stream();
        all.calls += one.calls;
        all.elapsed += one.elapsed;
        all.latencies_us.push_back(one.latencies_us.front());
      }
      return all;
    };
  };
  Race(rig, "stream_rows",
       {{"pgkeel", &server.process(),
         repeated([&] { return StreamThroughPgkeel(server, kAccounts); }), kAccounts},
        {"direct", nullptr, repeated([&] { return StreamDirect(session, kAccounts); }), kAccounts}},
       {{"stream_rows", "direct", 0.7}}, report);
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
  for (Contender& contender : contenders) {
    contender.run = [&transfers, inner = contender.run](bool warming_up) {
      Run run = inner(warming_up);
      transfers += run.calls;
      return run;
    };
  }
  Race(rig, "delayed_tpcb", contenders, DelayedRatios("delayed_tpcb"), report);

  const std::string balanced = rig.cluster().Connect(database).Scalar(
      "SELECT count(*) = $1 AND sum(delta) = ALL (ARRAY["
      "(SELECT sum(abalance - aid) FROM pgbench_accounts), "
      "(SELECT sum(tbalance) FROM pgbench_tellers), "
      "(SELECT sum(bbalance) FROM pgbench_branches)]) FROM pgbench_history",
      {std::to_string(static_cast<std::int64_t>(transfers))});
  if (balanced != "t") throw std::runtime_error("the balances do not match the transfers");
}

}  // namespace

std::vector<Part> Comparisons() {
  return {{"query_1", std::bind_front(ComparePointSelects, 1, 0.6)},
          {"query_64", std::bind_front(ComparePointSelects, kManyCallers, 0.8)},
          {"batch_100", CompareBatches},
          {"stream_rows", CompareStreams},
          {"delayed_query", CompareDelayedQueries},
          {"delayed_tpcb", CompareDelayedTransfers},
          {"costs", CompareCosts, /*slow=*/true},
          {"plans", ComparePlans, /*slow=*/true}};
}

}  // namespace pgkeel::test
