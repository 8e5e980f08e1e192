package drivers

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/clause"
	"gorm.io/gorm/logger"
)

type Customer struct {
	gorm.Model
	Email   string            `gorm:"uniqueIndex;size:80;not null"`
	Balance float64           `gorm:"type:numeric(10,2);check:balance >= 0"`
	Traits  map[string]string `gorm:"type:jsonb;serializer:json"`
	Photo   []byte
	Active  bool `gorm:"default:true"`
	Wait    time.Duration
	Address Address
	Orders  []Order `gorm:"constraint:OnDelete:CASCADE"`
}

type Address struct {
	ID, CustomerID uint
	City           string
}

type Order struct {
	ID, CustomerID uint
	Shipped        *time.Time
	Products       []Product `gorm:"many2many:order_products"`
}

type Product struct {
	ID    uint
	Name  string `gorm:"unique"`
	Stock int
}

// shop is a small application. It returns all that it saw, and the schema that it left.
func shop(t *testing.T, dialect postgres.Config, prepare bool) (seen []any) {
	now := time.Date(2024, 6, 1, 12, 0, 0, 0, time.Local)
	db, err := gorm.Open(postgres.New(dialect), &gorm.Config{TranslateError: true, PrepareStmt: prepare,
		Logger: logger.Discard, NowFunc: func() time.Time { return now }})
	check(t, err)
	pool, err := db.DB()
	check(t, err)
	defer pool.Close()
	for range 2 { // the second time it reads the schema, and finds nothing to do
		check(t, db.AutoMigrate(&Customer{}, &Address{}, &Product{}, &Order{}))
	}

	ada := Customer{Email: "ada@example.com", Balance: 10.25, Traits: map[string]string{"says": `"hi"`},
		Photo: []byte{0, 255}, Wait: time.Minute, Address: Address{City: "London"},
		Orders: []Order{{Shipped: &now, Products: []Product{{Name: "mug", Stock: 3}, {Name: "pen"}}}, {}}}
	check(t, db.Create(&ada).Error)
	check(t, db.CreateInBatches([]Customer{{Email: "b"}, {Email: "c"}, {Email: "d"}}, 2).Error)
	check(t, db.Model(&ada.Orders[1]).Association("Products").Append(&Product{Name: "hat"}))
	check(t, db.Clauses(clause.OnConflict{Columns: []clause.Column{{Name: "name"}}, UpdateAll: true}).
		Create(&Product{Name: "pen", Stock: 9}).Error)
	check(t, db.Delete(&Customer{}, "email IN ?", []string{"c", "d"}).Error)
	causedBy(t, db.Create(&Customer{Email: "b"}).Error, gorm.ErrDuplicatedKey)
	causedBy(t, db.Create(&Order{CustomerID: 999}).Error, gorm.ErrForeignKeyViolated)
	causedBy(t, db.First(&Customer{}, "email = ?", "c").Error, gorm.ErrRecordNotFound)

	pay := func(tx *gorm.DB, amount float64) error {
		return tx.Model(&Customer{}).Where("id = ?", ada.ID).Update("balance", gorm.Expr("balance - ?", amount)).Error
	}
	check(t, db.Transaction(func(tx *gorm.DB) error {
		check(t, tx.Clauses(clause.Locking{Strength: "UPDATE"}).First(&Customer{}, ada.ID).Error)
		causedBy(t, tx.Transaction(func(tx *gorm.DB) error { return pay(tx, 99) }), gorm.ErrCheckConstraintViolated)
		return pay(tx, 0.5)
	}))
	regret := errors.New("regret")
	causedBy(t, db.Transaction(func(tx *gorm.DB) error { return errors.Join(pay(tx, 1), regret) }), regret)

	var customers []Customer
	byID := func(db *gorm.DB) *gorm.DB { return db.Order("id") }
	check(t, db.Joins("Address").Preload("Orders", byID).Preload("Orders.Products", byID).
		Order("customers.id").Find(&customers).Error)
	equal(t, fmt.Sprintln(len(customers), customers[0].Balance, customers[0].Orders[0].Products[1].Stock), "2 9.75 9\n")
	var loose []map[string]any
	check(t, db.Table("customers").Order("id").Find(&loose).Error)

	type Product struct {
		ID     uint
		Name   string `gorm:"unique;size:40"`
		Stock  int
		Colour string `gorm:"default:red;index"`
	}
	check(t, db.AutoMigrate(&Product{}))
	return []any{customers, loose, table(t, pool, "SELECT * FROM products ORDER BY id"),
		table(t, pool, `SELECT table_name, column_name, udt_name, character_maximum_length, is_nullable, column_default
			FROM information_schema.columns WHERE table_schema = 'public' ORDER BY 1, 2`),
		table(t, pool, "SELECT indexdef FROM pg_indexes WHERE schemaname = 'public' ORDER BY 1")}
}

func TestAGormApplicationSeesWhatItSeesWithPgx(t *testing.T) {
	t.Parallel()
	want := shop(t, postgres.Config{DSN: cluster.DirectURL(newDatabase(t).database)}, false)
	serve := func() string { return "pgkeel://" + newDatabase(t).serve(cluster.Address).Address }
	equal(t, shop(t, postgres.Config{DriverName: "pgkeel", DSN: serve()}, true), want)
	equal(t, shop(t, postgres.Config{Conn: open(t, "pgkeel", serve())}, false), want)
}
