// Follows the TypeScript part of docs/clients.md in a folder outside the checkout.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { cpSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";

import { judge, makeFolder, startServer } from "./rig.js";

const page = readFileSync("docs/clients.md", "utf8").split("\n## TypeScript\n")[1]!;
const blocks = (language: string) =>
  [...page.matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, "gms"))].map(([, code]) => code!);

test("the package has the project's version", () => {
  const { version } = JSON.parse(readFileSync("client/node/package.json", "utf8")) as { version: string };
  assert.equal(version, /^project\(pgkeel VERSION (\S+)/m.exec(readFileSync("CMakeLists.txt", "utf8"))?.[1]);
});

test("built from a fresh clone and installed by the page's commands, it runs the page's examples", async () => {
  const [{ address }, folder] = [await startServer(), await makeFolder()];
  const [clone, project] = [`${folder}/clone`, `${folder}/project`];
  const isSource = (path: string) => !/^(node_modules|dist|.*\.tgz)$/.test(basename(path));
  cpSync("client/node", `${clone}/client/node`, { recursive: true, filter: isSource });
  mkdirSync(project);
  writeFileSync(`${project}/package.json`, '{"type": "module"}');

  async function run(program: string, ...words: string[]): Promise<string> {
    const env = { ...process.env, NODE_TEST_CONTEXT: undefined };
    const child = promisify(execFile)(program, words, { cwd: project, env, timeout: 300_000 });
    return (await child.catch((error: Error & { stdout: string }) => assert.fail(error.message + error.stdout))).stdout;
  }

  await run("bash", "-ec", blocks("sh")[0]!.replaceAll("PATH/TO/pgkeel", clone));

  // The first example is a whole program, and the others use its client. None of those closes it,
  // which shows that an idle client does not keep a process alive.
  const opening = 'import { connect } from "pgkeel";\nconst db = connect("pgkeel://127.0.0.1:50051");\n';
  const programs = blocks("ts").map((code, index) => (index === 0 ? code : opening + code));
  const files = programs.map((code, index) => {
    writeFileSync(`${project}/example${index}.ts`, code.replace("127.0.0.1:50051", address));
    return `example${index}.ts`;
  });
  await run(
    `${clone}/client/node/node_modules/.bin/tsc`,
    "--strict",
    "--module",
    "nodenext",
    "--types",
    "node",
    ...files,
  );
  for (const [index, code] of programs.entries()) {
    const promised = [...code.matchAll(/console\.log\(.*\); \/\/ (.*\n)/g)].map(([, line]) => line).join("");
    assert.notEqual(promised, "");
    assert.equal(await run(process.execPath, `example${index}.js`), promised);
  }
  assert.deepEqual(await judge("SELECT total FROM orders ORDER BY id"), ["9.90", "5"]);
});
