// Puts an installation through a history of commands and events. After each step it checks the three rules of a change,
// and that the service can start from what is on disk.
import { existsSync, readFileSync, readlinkSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { compareWithSettingsFile } from '../../src/admin/service/launchd/service.ts';
import { parseSettingsFile } from '../../src/shared/settings/settings-file.ts';
import { deadUrl, editSettings, ROOT_TOKEN, snapshot } from './service.js';
import { ID, KEY, newKey, pem, tempFile, until } from './world.js';

const ACCESS = 'ANKA_PROXY_REGISTRY_ACCESS';
const URL = 'ANKA_PROXY_REGISTRY_URL';
const KEY_ID = 'ANKA_API_KEY_ID';
const OTHER_KEY = newKey();
const keyFileOf = (id) => tempFile(`${pem(OTHER_KEY)}Id: ${id}\n`);

const set = (edits, ...more) => ({
  args: ['config', 'set', ...Object.entries(edits).map((pair) => pair.join('=')), ...more],
  edits,
});
const bad = (command) => ({ ...command, isBad: true });
const install = (...flags) => ({ args: ['install', '--user', ...flags] });

/** Each gives the arguments, and the `edits` that the settings file must have after exit 0. */
export const COMMANDS = {
  narrow: () => set({ [ACCESS]: 'pull' }),
  widen: () => ({ args: ['config', 'unset', ACCESS], edits: { [ACCESS]: undefined } }),
  'new key': (history) => {
    const id = history.newId();
    return set({ [KEY_ID]: id, [ACCESS]: 'push' }, `ANKA_API_KEY_FILE=${keyFileOf(id)}`);
  },
  'right URL': ({ mac }) => set({ [URL]: mac.registry.url }),
  'unknown key': () => bad(set({ [KEY_ID]: 'nobody' })),
  'dead URL': (history) => bad(set({ [URL]: history.deadUrl })),
  'invalid value': () => bad(set({ ANKA_PROXY_LOG_LEVEL: 'loud' })),
  'dry run': () => ({ args: ['config', 'set', `${ACCESS}=push`, '--dry-run'], leavesServiceAlone: true }),
  install: () => install(),
  upgrade: ({ release }) => ({ ...install(), options: release() }),
  'upgrade that crashes': ({ release }) => bad({ ...install('--wait', '1s'), options: release('crashes') }),
  'upgrade that cannot log in': ({ release }) =>
    bad({ ...install('--wait', '30ms'), options: release('passes its trial, but cannot log in') }),
  'new key, not started': (history) => {
    const edits = { [KEY_ID]: history.newId(), [ACCESS]: 'pull' };
    const flags = ['--key-id', edits[KEY_ID], '--key-file', keyFileOf(edits[KEY_ID]), '--set', `${ACCESS}=pull`];
    return { ...install('--no-start', ...flags), edits, leavesServiceAlone: true };
  },
  'upgrade, not started': ({ release }) => ({ ...install('--no-start'), options: release(), leavesServiceAlone: true }),
  rotate: (history) => {
    const id = `rotated-${++history.count}`;
    return { args: ['rotate', '--id', id, '--ttl', '90d', '--group', 'nodes'], edits: { [KEY_ID]: id } };
  },
  'rotate to a taken id': (history) => bad({ args: ['rotate', '--id', history.newId(), '--ttl', '90d'] }),
  reload: () => ({ args: ['reload'], needsService: true }),
  restart: () => ({ args: ['restart'], needsPlist: true }),
  stop: () => ({ args: ['stop'], stops: true }),
  start: () => ({ args: ['start'], needsPlist: true, mayKeepSettings: true }),
  uninstall: () => ({ args: ['uninstall', '--user'], stops: true }),
};

export const EVENTS = {
  'edit access': (history) => history.edit(`${ACCESS}=push`),
  'edit to a dead URL': (history) => history.edit(`${URL}=${history.deadUrl}`),
  async 'rewrite the key file'({ mac }) {
    const path = valuesIn(mac.layout).ANKA_API_KEY_FILE;
    const isWatched = await isInForce(mac);
    const before = await healthOf(mac);
    const copy = join(mac.HOME, 'copy');
    writeFileSync(copy, readFileSync(path), { mode: 0o600 });
    renameSync(copy, path);
    if (isWatched) await until(async () => (await mac.health()).reloads > before.reloads);
  },
  reboot: ({ mac }) => mac.reboot(),
  async outage(history) {
    if (!history.isOutage) await history.mac.registry.stop();
    history.isOutage = true;
  },
  async 'end of the outage'(history) {
    if (history.isOutage) await history.mac.registry.start();
    history.isOutage = false;
  },
  'revoke the key in the file': ({ mac }) => mac.registry.auth.keys.delete(valuesIn(mac.layout)[KEY_ID]),
  'revoke the other keys'({ mac }) {
    const { keys } = mac.registry.auth;
    for (const id of keys.keys()) if (id !== valuesIn(mac.layout)[KEY_ID]) keys.delete(id);
  },
};

const valuesIn = (layout) => parseSettingsFile(readFileSync(layout.settings)).values;
const healthOf = (mac) => mac.health().catch(() => undefined);

async function isInForce(mac) {
  const health = await healthOf(mac);
  return health !== undefined && compareWithSettingsFile(mac.layout, health) === 'in force';
}

/** The settings that the steps change. */
function storedIn(layout) {
  const values = valuesIn(layout);
  return Object.fromEntries([ACCESS, URL, KEY_ID].map((name) => [name, values[name]]));
}

const programOf = ({ program }) => (existsSync(program) ? readlinkSync(program) : undefined);

export class History {
  count = 0;
  isOutage = false;
  /** While a killed command's change may still be taken back, what was stored before it. */
  #beforeKill;
  #steps = [];

  /** `mac` is installed. It has what both service.js and simulated-mac.js give, and `reboot`, `settled` and `canStart`. */
  static async of(mac, release) {
    mac.registry.auth.addKey(ID, KEY);
    return Object.assign(new History(), { mac, release, deadUrl: await deadUrl() });
  }

  newId() {
    const id = `key-${++this.count}`;
    this.mac.registry.auth.addKey(id, OTHER_KEY);
    return id;
  }

  edit(line) {
    editSettings(this.mac.layout, line, `# Edit ${++this.count}.`);
    this.#beforeKill = undefined;
  }

  /** Each step is a name, or the name of a command and the options that kill it. */
  async play(steps) {
    for (const step of steps) {
      const [name, kill] = [step].flat();
      this.#steps.push(kill ? `${name} (killed at ${kill.killAt})` : name);
      if (EVENTS[name]) await this.#happen(name);
      else await this.#run(COMMANDS[name](this), kill);

      await this.mac.settled();
      if (this.#beforeKill && (await isInForce(this.mac)) && (await this.#servesWithFile()))
        this.#beforeKill = undefined;
      if (existsSync(this.mac.layout.plist))
        await this.#expect(this.mac.canStart(), 'it can start').resolves.toBeTruthy();
    }
  }

  #expect(value, rule) {
    return expect(value, `${rule}, after: ${this.#steps.join('; ')}`);
  }

  #isGoodNode() {
    const { layout, registry, isProgramFlawed } = this.mac;
    const { [URL]: url, [KEY_ID]: id } = storedIn(layout);
    const hasFlawedProgram = existsSync(layout.program) && isProgramFlawed();
    return !this.isOutage && url === registry.url && registry.auth.keys.has(id) && !hasFlawedProgram;
  }

  async #servesWithFile() {
    const { ready, upstreams } = await this.mac.health();
    return ready && !upstreams[0].pendingCredentials;
  }

  /** Rule 3: nothing but a command or a start gives the service new settings. */
  async #happen(name) {
    const before = await healthOf(this.mac);
    await EVENTS[name](this);
    if (name === 'reboot') return;
    const after = await healthOf(this.mac);
    this.#expect(after?.inForce.settings, 'new settings are taken only when told').toBe(before?.inForce.settings);
  }

  async #run(command, kill) {
    const { layout, run } = this.mac;
    const before = {
      stored: storedIn(layout),
      keyFile: valuesIn(layout).ANKA_API_KEY_FILE,
      files: snapshot(layout),
      program: programOf(layout),
      health: await healthOf(this.mac),
      hasPlist: existsSync(layout.plist),
      isGoodNode: this.#isGoodNode(),
    };
    before.hasPendingEdit = Boolean(before.health) && !(await isInForce(this.mac));
    // Where the service may never get ready, waiting for it only takes time.
    const needsShortWait = !before.isGoodNode && !command.stops && !command.args.includes('--wait');
    const args = [...command.args, '--json', ...(needsShortWait ? ['--wait', '200ms'] : [])];
    const env = { ANKA_ROOT_TOKEN: ROOT_TOKEN };
    const { code, stdout } = await run(args, env, { ...command.options, ...kill });
    const said = code === null ? undefined : JSON.parse(stdout);
    this.#checkStored(command, before, code, said);
    if (said) await this.#checkSaid(command, before, code, said);
  }

  /** Rule 1: what was stored changes only as this command asks, or by taking back a killed command that never worked. */
  #checkStored({ edits, args }, before, code, said) {
    const { layout } = this.mac;
    const bases = [before.stored, this.#beforeKill].filter(Boolean);
    const edited = bases.map((base) => ({ ...base, ...edits }));
    const mayBeEdited = !said || said.changed;
    const allowed = code === 0 ? edited : [...bases, ...(mayBeEdited ? edited : [])];
    this.#expect(allowed, 'exit 0 is final').toContainEqual(storedIn(layout));
    if (!this.#beforeKill) this.#expect(existsSync(before.keyFile), 'no key in use is deleted').toBe(true);

    if (args.includes('--dry-run')) return;
    // A second kill may have come after the clean-up of the first, so either state is accepted.
    if (!said) this.#beforeKill ??= before.stored;
    else this.#beforeKill = undefined;
    if (said) this.#expect(existsSync(layout.undo), 'only a kill leaves an undo file').toBe(false);
  }

  /** Rule 2: a refused command changes no file, and what a command says is what health shows. */
  async #checkSaid(command, before, code, said) {
    const { layout } = this.mac;
    const hasCleanedUp = said.warnings?.some((warning) => /earlier command/.test(warning));
    const isRefused = code !== 0 && !said.changed && !hasCleanedUp;
    if (isRefused || command.args.includes('--dry-run')) {
      this.#expect(snapshot(layout), 'a refusal changes no file').toEqual(before.files);
      this.#expect(programOf(layout), 'a refusal changes no program').toBe(before.program);
    }
    const health = await healthOf(this.mac);
    if (/installation is back/.test(said.error) && !hasCleanedUp)
      this.#expect(health.inForce.settings, 'what is back is in force').toBe(before.health.inForce.settings);
    if (code === 0 && command.stops) this.#expect(health, 'it has stopped').toBeUndefined();
    else if (code === 0 && health && !command.leavesServiceAlone && !command.mayKeepSettings)
      this.#expect(await isInForce(this.mac), 'exit 0 means in force').toBe(true);

    // The rules would also hold if every command were refused.
    const canRun = (before.health || !command.needsService) && (before.hasPlist || !command.needsPlist);
    const waitsForReload = command.args[0] === 'rotate' && before.hasPendingEdit && /reload` first/.test(said.error);
    if (before.isGoodNode && canRun && !command.isBad && !hasCleanedUp && !waitsForReload)
      this.#expect(said.error, 'a good command on a good node works').toBeUndefined();
  }
}
