// pgkeel beside PgBouncer and PostgreSQL itself.
#include <algorithm>
#include <memory>
#include <stdexcept>

#include "tests/bench/delay_line.h"
#include "tests/bench/parts.h"
#include "tests/bench/pgbench.h"
#include "tests/bench/streams.h"
#include "tests/bench/workloads.h"
#include "tests/support/pooler.h"

namespace pgkeel::test {
namespace {

constexpr int kBatchSize = 100;
constexpr int kManyCallers = 64;

struct Contender {
  std::string name;
  const Process* server;  // null for a direct connection
  std::function<Run(bool warming_up)> run;
  double units = 1;  // statements or rows in a call
};

// pgkeel's rate over that of the contender named `against`.
struct Ratio {
  std::string name;
  std::string against;
  std::optional<double> at_least;
};

// Each round has a turn for every contender, and starts with the next one.
void Race(const Rig& rig, const std::string& work, const std::vector<Contender>& contenders,
          const std::vector<Ratio>& ratios, Report& report) {
  for (const Contender& contender : contenders) contender.run(/*warming_up=*/true);
  std::map<std::string, std::vector<Sample>> samples;
  for (int round = 0; round < rig.rounds(); ++round) {
    for (std::size_t turn = 0; turn < contenders.size(); ++turn) {
      const Contender& contender = contenders[(round + turn) % contenders.size()];
      const Meter meter(contender.server);
      const Run run = contender.run(/*warming_up=*/false);
      samples[contender.name].push_back(meter.Finish(run, contender.units));
    }
  }
  for (const Contender& contender : contenders) {
    report.AddRounds(work, contender.name, samples[contender.name]);
  }
  for (const Ratio& ratio : ratios) {
    std::vector<double> rounds;
    for (int round = 0; round < rig.rounds(); ++round) {
      rounds.push_back(samples.at("pgkeel")[round].at("per_second") /
                       samples.at(ratio.against)[round].at("per_second"));
    }
    report.AddRatio(ratio.name, rounds, {.at_least = ratio.at_least});
  }
}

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

  const Server& server() const { return server_; }

  // Tries each with more callers than connections: with fewer, a prepared statement can work by
  // luck on a PgBouncer that does not track them.
  std::string FastestMode(const Script& script, std::vector<std::string> modes) const {
    std::map<double, std::string> by_rate;
    for (std::string& mode : modes) {
      try {
        const Run run = RunScript({pooler_url_, mode, 2 * kPoolSize}, script.timed, 1s);
        by_rate[run.calls / run.elapsed.count()] = std::move(mode);
      } catch (const std::runtime_error&) {
        if (mode != "prepared") throw;
      }
    }
    return by_rate.rbegin()->second;
  }

  template <typename AnyWork>
  Contender Pgkeel(AnyWork work, int callers, double units = 1) const {
    const auto run = [=, this](bool warming_up) {
      return Drive(server_, work, {.callers = callers, .length = Length(warming_up)});
    };
    return {"pgkeel", &server_.process(), run, units};
  }

  Contender PgBouncer(const std::string& name, const Script& script, const std::string& mode,
                      int callers, double units = 1) const {
    return {name, &pooler_.process(), Runner({pooler_url_, mode, callers}, script), units};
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

std::string PointSelectMode(const Field& field, const std::string& work, Report& report) {
  std::string mode = field.FastestMode(PointSelectScript(), {"simple", "extended", "prepared"});
  report.Describe(work + "_pgbouncer_mode", mode);
  return mode;
}

void ComparePointSelects(int callers, double at_least, Rig& rig, Report& report) {
  const std::string work = "query_" + std::to_string(callers);
  const Field field(rig);
  const std::string mode = PointSelectMode(field, work, report);
  Race(rig, work,
       {field.Pgkeel(PointSelect(), callers),
        field.PgBouncer("pgbouncer", PointSelectScript(), mode, callers),
        field.Direct("direct", PointSelectScript(), callers)},
       {{work, "pgbouncer", at_least}}, report);
}

void CompareBatches(Rig& rig, Report& report) {
  const Field field(rig);
  const std::string mode = PointSelectMode(field, "batch_100", report);
  const Script pipelined = PipelinedSelectsScript(kBatchSize);
  // The simple protocol cannot be pipelined.
  const std::string pipelined_mode = mode == "prepared" ? mode : "extended";
  Race(rig, "batch_100",
       {field.Pgkeel(PointSelects(kBatchSize), 1, kBatchSize),
        field.PgBouncer("pgbouncer", PointSelectScript(), mode, 1),
        field.PgBouncer("pgbouncer_pipelined", pipelined, pipelined_mode, 1, kBatchSize),
        field.Direct("direct_pipelined", pipelined, 1, kBatchSize)},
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
  return {field.Pgkeel(std::move(work), 1),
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
          {"delayed_tpcb", CompareDelayedTransfers}};
}

}  // namespace pgkeel::test
