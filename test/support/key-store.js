// A stand-in for a secret store: a folder, and a command that prints the secret in it.
import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { formatKeyFile } from '../../src/shared/auth/private-key.ts';
import { ID, KEY, tempFolder } from './world.js';

export function startStore() {
  const folder = tempFolder();
  const secret = `${folder}/secret`;
  const write = (text) => {
    writeFileSync(`${secret}.new`, text, { mode: 0o600 });
    renameSync(`${secret}.new`, secret);
  };
  const put = (id, privateKey, expiresAt) => write(formatKeyFile({ id, privateKey, expiresAt }));
  put(ID, KEY);
  writeFileSync(`${folder}/runs`, '');
  const command = `cd ${folder}; echo >> runs; while [ -e hang ]; do /bin/sleep 0.05; done; /bin/cat secret`;
  return {
    secret,
    settings: { ANKA_API_KEY_ID: '', ANKA_API_KEY_STRING: '', ANKA_API_KEY_COMMAND: command },
    put,
    write,
    goDown: () => rmSync(secret),
    /** Returns a function that lets the runs go on. */
    hang() {
      writeFileSync(`${folder}/hang`, '');
      return () => rmSync(`${folder}/hang`);
    },
    runs: () => readFileSync(`${folder}/runs`).length,
  };
}
