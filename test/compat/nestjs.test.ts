import { Injectable, Module } from '@nestjs/common';
import * as theirs from '@nestjs/schedule';
import { Test } from '@nestjs/testing';
import { CronTime } from 'cron';
import { previewRuns } from '../../src';
import { Cron, CronExpression, EventsModule, TestEvents } from '../../src/nestjs';
import { closeLater } from '../support/harness';

it('has every CronExpression of @nestjs/schedule, and runs either at the times at which that does', () => {
  const from = new Date('2010-01-01T16:59:58Z');

  expect(Object.keys(CronExpression).sort()).toEqual(Object.keys(theirs.CronExpression).sort());
  for (const [name, expression] of Object.entries(theirs.CronExpression)) {
    const time = new CronTime(expression, 'UTC');
    const runs = [from];
    while (runs.length <= 8) runs.push(time.getNextDateFrom(runs.at(-1)!, 'UTC').toJSDate());
    for (const cron of [expression, CronExpression[name as keyof typeof CronExpression]])
      expect([name, from, ...previewRuns({ cron }, { from, count: 8 })]).toEqual([name, ...runs]);
  }
});

it("lets @nestjs/testing replace an application's module with forTesting", async () => {
  @Injectable()
  class Reports {
    sent = 0;
    @Cron(theirs.CronExpression.EVERY_HOUR)
    send() {
      this.sent++;
    }
  }
  const events = EventsModule.forRootAsync({
    useFactory: () => {
      throw new Error('There is no database.');
    },
  });
  @Module({ imports: [events], providers: [Reports] })
  class AppModule {}

  const builder = Test.createTestingModule({ imports: [AppModule] });
  const app = closeLater(
    await builder
      .overrideModule(events)
      .useModule(EventsModule.forTesting({ now: 0 }))
      .compile(),
  );
  await app.init();
  await app.get(TestEvents).clock.advance(3 * 3_600_000);

  expect(app.get(Reports).sent).toBe(3);
});
