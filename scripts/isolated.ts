// Runs test/isolated/ on a throw-away copy of this machine: its own network, and a root folder that forgets all writes.
// Those tests make accounts, install a daemon, edit /etc and drop packets.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const root = join(import.meta.dirname, '..');

/** Takes the empty folder, the project, and the command. */
const ENTER = `
  mount -t tmpfs tmpfs "$1"
  mkdir "$1/upper" "$1/work" "$1/root"
  mount -t overlay overlay -o "lowerdir=/,upperdir=$1/upper,workdir=$1/work" "$1/root"
  chmod 755 "$1/root"
  mount -t tmpfs tmpfs "$1/root/tmp"
  mount --rbind /dev "$1/root/dev"
  mount -t proc proc "$1/root/proc"
  mkdir -p "$1/root$2" "$1/root/isolated"
  mount --bind "$2" "$1/root$2"
  cp "$3" "$1/root/isolated/node"
  ip link set lo up
  new=$1/root project=$2
  shift 3
  exec unshare --root="$new" --wd="$project" /isolated/node "$@"`;

const folder = mkdtempSync(join(tmpdir(), 'anka-isolated-'));
const inside = (args: string[], stdio: 'inherit' | 'pipe') =>
  spawnSync(
    'unshare',
    [
      '--net',
      '--mount',
      '--pid',
      '--fork',
      '--kill-child',
      'sh',
      '-ec',
      ENTER,
      'sh',
      folder,
      root,
      process.execPath,
      ...args,
    ],
    {
      stdio,
      env: { ...process.env, TMPDIR: '/tmp', ANKA_TEST_ISOLATED: '1' },
    },
  );

const trial = inside(['-e', ''], 'pipe');
if (trial.status === 0) {
  process.exitCode = inside(['node_modules/vitest/vitest.mjs', 'run', ...process.argv.slice(2)], 'inherit').status ?? 1;
} else {
  const why = String(trial.error?.message ?? trial.stderr).trim();
  console.warn(`SKIPPED: the tests in test/isolated/ need Linux, root, unshare and ip (${why})`);
  process.exitCode = process.env.ANKA_TEST_REQUIRE_ISOLATED ? 1 : 0;
}
rmSync(folder, { recursive: true });
