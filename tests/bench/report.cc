#include "tests/bench/report.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <iostream>
#include <nlohmann/json.hpp>
#include <stdexcept>

namespace pgkeel::test {
namespace {

// Three significant digits, and never an exponent.
std::string Rounded(double value) {
  const int decimals = value >= 100 ? 0 : value >= 10 ? 1 : value >= 1 ? 2 : 3;
  return fmt::format("{:.{}f}", value, decimals);
}

}  // namespace

double Percentile(std::vector<double> values, double share) {
  if (values.empty()) throw std::runtime_error("nothing was measured");
  std::ranges::sort(values);
  const double place = share * static_cast<double>(values.size() - 1);
  const auto below = static_cast<std::size_t>(place);
  return std::lerp(values[below], values[std::min(below + 1, values.size() - 1)],
                   place - std::floor(place));
}

Report::Spread::Spread(const std::vector<double>& values)
    : median(Percentile(values, 0.5)), min(Percentile(values, 0)), max(Percentile(values, 1)) {}

void Report::Describe(const std::string& name, const std::string& value) {
  setup_[name] = value;
  std::cout << name << ": " << value << '\n';
}

void Report::AddRounds(const std::string& work, const std::string& contender,
                       const std::vector<Sample>& rounds) {
  if (!work_.contains(work)) std::cout << '\n' << work << '\n';
  std::map<std::string, std::vector<double>> columns;
  for (const Sample& round : rounds) {
    for (const auto& [name, value] : round) columns[name].push_back(value);
  }
  std::map<std::string, Spread>& figures = work_[work][contender];
  for (const auto& [name, values] : columns) figures.emplace(name, values);

  const Spread& rate = figures.at("per_second");
  std::cout << fmt::format("  {:<30}{:>8}/s ({} to {})", contender, Rounded(rate.median),
                           Rounded(rate.min), Rounded(rate.max));
  for (const auto& [name, spread] : figures) {
    if (&spread != &rate) std::cout << "  " << name << ' ' << Rounded(spread.median);
  }
  std::cout << '\n';
}

void Report::AddRatio(const std::string& name, const std::vector<double>& rounds, Target target) {
  const Spread& ratio = ratios_.emplace(name, rounds).first->second;
  std::cout << fmt::format("  ratio {} = {} ({} to {}){}\n", name, Rounded(ratio.median),
                           Rounded(ratio.min), Rounded(ratio.max),
                           Judge(name, ratio.median, target));
}

void Report::AddFigure(const std::string& name, double value, Target target) {
  if (figures_.empty()) std::cout << '\n';
  figures_[name] = value;
  std::cout << fmt::format("{:<44}{:>8}{}\n", name, Rounded(value), Judge(name, value, target));
}

std::string Report::Judge(const std::string& name, double value, Target target) {
  if (!target.at_least && !target.at_most) return "";
  const bool met =
      value >= target.at_least.value_or(value) && value <= target.at_most.value_or(value);
  if (!met) missed_.push_back(name);
  return fmt::format("  {} {}{}{}", target.at_least ? "at least" : "at most",
                     target.at_least.value_or(target.at_most.value_or(0)), met ? "" : ": MISSED",
                     target.goal ? fmt::format(", goal {}", *target.goal) : "");
}

std::string Report::Json() const {
  const auto as_json = [](const Spread& spread) {
    return nlohmann::json{{"median", spread.median}, {"min", spread.min}, {"max", spread.max}};
  };
  nlohmann::json json = {{"setup", setup_},
                         {"ratios", nlohmann::json::object()},
                         {"figures", figures_},
                         {"missed", missed_}};
  for (const auto& [name, ratio] : ratios_) {
    json["ratios"][name] = ratio.median;
    json["ratio_spreads"][name] = as_json(ratio);
  }
  for (const auto& [work, contenders] : work_) {
    for (const auto& [contender, figures] : contenders) {
      for (const auto& [name, spread] : figures)
        json["work"][work][contender][name] = as_json(spread);
    }
  }
  return json.dump(2) + "\n";
}

}  // namespace pgkeel::test
