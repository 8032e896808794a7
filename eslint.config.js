import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

/** Folders of src/, lowest first. A folder may import from the rows above its own. */
const layers = [
  ['base'],
  ['calendar', 'payload'],
  ['database'],
  ['channel'],
  ['bus'],
  ['tables'],
  ['leases'],
  ['relay'],
  ['pubsub', 'follow'],
  ['queues'],
  ['scheduler', 'changes'],
  ['graphql', 'operations'],
  ['client'],
  ['memory', 'telemetry', 'dashboard', 'adapters'],
  ['cli', 'nestjs'],
];

/** These load no driver. They may use its types. */
const pure = ['base', 'calendar', 'payload'];

const importDirection = layers.flatMap((row, level) =>
  row.map((folder) => {
    const forbidden = [
      ...layers
        .slice(level)
        .flat()
        .filter((other) => other !== folder),
      'index',
    ];
    const patterns = [
      {
        regex: `^(\\.\\./)+(${forbidden.join('|')})(/|$)`,
        message: `src/${folder} may import only from lower layers.`,
      },
    ];
    if (folder !== 'graphql') {
      patterns.push({ regex: '^graphql($|[-/])', message: 'Only the /graphql entry point may load graphql.' });
    }
    if (folder !== 'memory') {
      const message = 'Only the /memory entry point may load this.';
      patterns.push({ regex: '^mingo($|/)|/memory(/|$)', allowTypeImports: folder === 'nestjs', message });
    }
    if (folder !== 'nestjs')
      patterns.push({ regex: '^@nestjs/', message: 'Only the /nestjs entry point may load Nest.' });
    if (folder === 'client') patterns.push({ regex: '^(?!\\./)', message: 'The client imports nothing but itself.' });
    if (pure.includes(folder)) {
      patterns.push({ regex: '^(mongodb|bson)$', allowTypeImports: true, message: `src/${folder} loads no driver.` });
    }
    return { files: [`src/${folder}/**`], rules: { 'no-restricted-imports': ['error', { patterns }] } };
  }),
);

export default defineConfig(
  { ignores: ['**/dist/', '.data/', 'test/package/app/*.cts'] },
  js.configs.recommended,
  tseslint.configs.recommendedTypeChecked,
  {
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      eqeqeq: ['error', 'always', { null: 'ignore' }],
      '@typescript-eslint/consistent-type-imports': ['error', { fixStyle: 'inline-type-imports' }],
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      // A method that returns a promise rejects and never throws, which `async` ensures even with nothing to await.
      '@typescript-eslint/require-await': 'off',
    },
  },
  importDirection,
  {
    files: ['src/**'],
    ignores: ['src/client/**', 'src/dashboard/page/**'],
    rules: {
      'no-restricted-globals': [
        'error',
        ...[
          'setTimeout',
          'clearTimeout',
          'setInterval',
          'clearInterval',
          'setImmediate',
          'queueMicrotask',
          'performance',
        ].map((name) => ({ name, message: 'Fake timers replace it. Use src/base/timers.ts.' })),
      ],
    },
  },
  {
    // Tests pass wrong types on purpose, and need no annotations.
    files: ['test/**'],
    rules: Object.fromEntries(
      [
        'explicit-function-return-type',
        'no-explicit-any',
        'no-unsafe-argument',
        'no-unsafe-assignment',
        'no-unsafe-call',
        'no-unsafe-enum-comparison',
        'no-unsafe-member-access',
        'no-unsafe-return',
      ].map((rule) => [`@typescript-eslint/${rule}`, 'off']),
    ),
  },
  {
    // Its dependencies are installed only by test/package, which also checks its types.
    files: ['example-nest/**'],
    extends: [tseslint.configs.disableTypeChecked],
    // Nest injects by the types of a constructor's parameters, so those imports have to stay.
    rules: { '@typescript-eslint/consistent-type-imports': 'off' },
  },
  {
    files: ['**/*.{js,cjs,mjs}'],
    extends: [tseslint.configs.disableTypeChecked],
    rules: {
      'no-undef': 'off',
      '@typescript-eslint/no-require-imports': 'off',
      '@typescript-eslint/explicit-function-return-type': 'off',
    },
  },
);
