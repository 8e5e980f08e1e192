#include "server/session/surveyor.h"

#include <string>
#include <utility>
#include <vector>

#include "server/session/survey.h"

namespace pgkeel {

Task<> FindSettingNames(Exchange& exchange, Statements statements, SessionState& state) {
  std::vector<std::string_view> texts;
  for (const PlannedStatement& statement : statements) {
    if (exchange.statements().SuspicionOf(statement) != Suspicion::Of::kAnything) continue;
    texts.emplace_back(statement.request->sql());
    for (const v1::Value& value : statement.request->params()) {
      if (value.has_text_value()) texts.emplace_back(value.text_value());
      for (const v1::Value& element : value.array_value().elements()) {
        if (element.has_text_value()) texts.emplace_back(element.text_value());
      }
    }
  }
  if (!texts.empty()) co_await FollowSettingNames(exchange.loop(), texts, state);
}

void SendSurvey(Exchange& exchange, SessionState& state) {
  exchange.replies().surveyed.clear();
  for (const OwnQuery& query : SurveyOf(state, exchange.connection().facts(), exchange.context())) {
    Parameters parameters;
    for (const auto& value : query.parameters) parameters.AddText(value ? value->c_str() : nullptr);
    exchange.Send({.purpose = Purpose::kSurvey}, query.sql.c_str(), parameters);
  }
}

bool LearnFromSurvey(Exchange& exchange, SessionState& state) {
  std::vector<TextRows> answers;
  for (Reply& reply : std::exchange(exchange.replies().surveyed, {})) {
    TextRows& rows = answers.emplace_back();
    for (bool more = reply.rows_affected() > 0; more; more = reply.NextRow()) {
      std::vector<std::string>& row = rows.emplace_back();
      for (int i = 0; i < reply.columns(); ++i) row.emplace_back(reply.Cell(i).value_or(""));
    }
  }
  std::optional<Findings> findings =
      ReadFindings(answers, exchange.connection().facts(), exchange.context());
  if (!findings) return false;
  // The encoding is always pgkeel's, and only the frame can tell the session's limit from its own.
  const std::string limit = "statement_timeout";
  exchange.frame().SawLimit(
      (findings->settings.contains(limit) ? findings->settings : findings->defaults).at(limit));
  for (const std::string& name : {limit, std::string("client_encoding")}) {
    findings->settings.erase(name);
    findings->defaults.erase(name);
  }
  if (const Duration own = exchange.frame().sessions_limit(); own > 0s)
    findings->settings[limit] = std::to_string(own / 1ms) + "ms";
  state.Learn(*findings);
  return true;
}

}  // namespace pgkeel
