// Runs a function as one transaction, on one Transaction stream.
import type { MessageInitShape } from "@bufbuild/protobuf";

import type { Call } from "./call.js";
import { localError, PgkeelError, refusal } from "./failure.js";
import { FailureCode, Outcome } from "./gen/pgkeel/v1/failure_pb.js";
import type { TransactionRequestSchema, TransactionResponseSchema } from "./gen/pgkeel/v1/query_pb.js";
import { type Result, type Row, toResult } from "./results.js";
import { type Parameter, toStatement } from "./values.js";

export interface Transaction {
  /** Statements run in the order of the calls, whether or not each is awaited before the next. */
  query<R = Row>(sql: string, params?: readonly Parameter[]): Promise<Result<R>>;
}

type TransactionCall = Call<typeof TransactionRequestSchema, typeof TransactionResponseSchema>;
type Step = MessageInitShape<typeof TransactionRequestSchema>["step"];

export async function runTransaction<T>(call: TransactionCall, body: (tx: Transaction) => T | Promise<T>): Promise<T> {
  call.ifLost = Outcome.ROLLED_BACK; // only a commit keeps anything
  let previous: Promise<unknown> = Promise.resolve();
  let unanswered = 0;
  let over = false;

  async function exchange(step: Step) {
    if (step?.case === "commit" && call.isOpen) call.ifLost = Outcome.UNKNOWN;
    await call.send({ step });
    const { reply } = await call.expect();
    if (reply.case === "failure") throw new PgkeelError(reply.value);
    return reply;
  }

  function enqueue(step: Step) {
    unanswered++;
    const reply = previous.then(() => exchange(step)).finally(() => unanswered--);
    previous = reply.catch(() => {});
    return reply;
  }

  async function query<R>(sql: string, params?: readonly Parameter[], ...rest: unknown[]): Promise<Result<R>> {
    if (over) throw refusal("The transaction has ended. Await every statement before its function returns.");
    if (rest.length > 0) throw refusal("A statement in a transaction takes no options. Give them to the transaction.");
    const reply = await enqueue({ case: "statement", value: toStatement(sql, params) });
    if (reply.case !== "result") throw localError(FailureCode.INTERNAL, call.ifLost, "A statement got no result.");
    return toResult(reply.value);
  }

  let value: T;
  try {
    value = await body({ query });
  } catch (error) {
    over = true;
    // Once a rollback is answered, the locks are free. Only a cancel stops a running statement.
    if (unanswered === 0) await enqueue({ case: "rollback", value: {} }).catch(() => {});
    call.cancel();
    throw error;
  }
  over = true;
  const reply = await enqueue({ case: "commit", value: {} }).finally(() => call.end());
  if (reply.value !== Outcome.COMMITTED)
    throw localError(FailureCode.INTERNAL, call.ifLost, "The commit was not confirmed.");
  return value;
}
