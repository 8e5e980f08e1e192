// What a run has measured, as text for people and as JSON.
#ifndef PGKEEL_TESTS_BENCH_REPORT_H_
#define PGKEEL_TESTS_BENCH_REPORT_H_

#include <map>
#include <optional>
#include <string>
#include <vector>

namespace pgkeel::test {

// The value below which `share` of them lie. There must be at least one.
double Percentile(std::vector<double> values, double share);

// One contender's figures in one round, by name, such as "per_second".
using Sample = std::map<std::string, double>;

// What the project holds a figure to.
struct Target {
  std::optional<double> at_least;
  std::optional<double> at_most;
  std::optional<double> goal;  // beyond `at_least`; falling short of it is no miss
};

// Prints each part as it is added.
class Report {
 public:
  void Describe(const std::string& name, const std::string& value);
  void AddRounds(const std::string& work, const std::string& contender,
                 const std::vector<Sample>& rounds);
  // The ratio is the median of the rounds'.
  void AddRatio(const std::string& name, const std::vector<double>& rounds, Target target);
  void AddFigure(const std::string& name, double value, Target target = {});

  std::string Json() const;
  const std::vector<std::string>& missed() const { return missed_; }

 private:
  struct Spread {
    explicit Spread(const std::vector<double>& values);
    double median;
    double min;
    double max;
  };

  std::string Judge(const std::string& name, double value, Target target);

  std::map<std::string, std::string> setup_;
  std::map<std::string, std::map<std::string, std::map<std::string, Spread>>> work_;
  std::map<std::string, Spread> ratios_;
  std::map<std::string, double> figures_;
  std::vector<std::string> missed_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_BENCH_REPORT_H_
