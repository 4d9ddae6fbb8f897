// npm's `prepare`: builds, so that a checkout or a git URL gives a working command.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, realpathSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';

const root = join(import.meta.dirname, '..');
const {
  _PACOTE_NO_PREPARE_: isGitInstall,
  npm_config_global_prefix: prefix = '',
  npm_package_name: name = '',
} = process.env;

// For `npm install -g GIT_URL`, npm passes -g on to the install that should prepare its temporary clone. That install
// then fetches none of the build's tools...
if (!existsSync(join(root, 'node_modules/esbuild'))) {
  const flags = ['--global=false', '--location=project', `--prefix=${root}`, '--include=dev', '--ignore-scripts'];
  execFileSync('npm', ['ci', ...flags], { cwd: root, stdio: 'inherit' });
}

// ...and replaces the package's folder with a link to the clone, which npm is about to delete.
const installed = join(prefix, 'lib/node_modules', name);
if (isGitInstall && existsSync(installed) && realpathSync(installed) === root) {
  unlinkSync(installed);
  mkdirSync(installed);
}

await import('./build.js');
